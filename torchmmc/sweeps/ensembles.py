"""The runs of one size along one coupling, and their means at any value of it in between."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from torchmmc.analysis.jackknife import error_of
from torchmmc.analysis.mbar import Mbar, bridge
from torchmmc.data import COSINE, OF_FERMIONS, SINE, Array
from torchmmc.errors import InputError
from torchmmc.sweeps.dependence import Dependence
from torchmmc.sweeps.points import Point
from torchmmc.sweeps.pool import Binned, Pool, Product, times
from torchmmc.vacua.signs import CLEAR

_LEAST_OVERLAP, _LEAST_DRAWS = 0.01, 20  # the latter are effective ones, of each run
_UNLIKELY, _MARGIN = 1e-3, 1.2  # the chance of any false alarm, and a factor for skewed errors
_SLOWER = 3.0  # times the quickest run: a slower one counts only by its effective draws
_PER_INTERVAL, _LEAST_POINTS = 4, 96  # of a grid over the runs
_ROUNDING = 1e-9


class Gap(NamedTuple):
    """Two neighbouring couplings that cannot be bridged, and what to do about it."""

    low: float
    high: float
    message: str


class Stretch(NamedTuple):
    """Runs that overlap one after the other, by their numbers, and the solution for them."""

    numbers: range
    mbar: Mbar


class Ensembles:
    """Runs by ascending coupling. Couplings here are the scaled ones: an action's over `unit`.

    Attributes:
        keys: N, and the values of the other keys that tell these runs from others.
    """

    def __init__(
        self, points: list[Point], dependence: Dependence, unit: float, keys: dict[str, Any]
    ) -> None:
        self.points, self.dependence, self.unit, self.keys = points, dependence, unit, keys
        self.runs, self.couplings = dependence.runs, dependence.values / unit
        self.coupling, self.order = dependence.coupling, points[0].order
        self.phased = any(run.summary.get("sign") for run in self.runs)
        if self.phased and any(map(dependence.contains, (COSINE, SINE, OF_FERMIONS))):
            raise InputError(
                f"the weight's phase depends on {self.coupling}, so the runs cannot be reweighted "
                "in it; run each value that you need"
            )
        self.pool = Pool(dependence, unit, self.order)
        self.gaps: list[Gap] = []
        self.stretches = self._solve()

    # The solution.

    def _solve(self) -> list[Stretch]:
        common = [n for n in ("m2", self.order) if all(n in run.draws.layout for run in self.runs)]
        names = [name for name in dict.fromkeys(common) if not self.dependence.contains(name)]
        tested = [(name,) * power for name in names for power in (1, 2)]
        basis, rises, firsts = self.dependence.basis(self.dependence.values), [0.0], [0]
        sizes, slowness, blocks = np.array(list(map(self._worth, range(len(self.runs))))).T
        for k in range(1, len(self.runs)):
            found = bridge(self.pool.clouds(tested, (k - 1, k)), basis[k] - basis[k - 1])
            pair = slice(k - 1, k + 1)
            rises.append(found.rise)
            if found.overlap < max(_LEAST_OVERLAP, _LEAST_DRAWS * (slowness / sizes)[pair].max()):
                fault = self._apart(k)
            else:
                unseen = slowness[pair].max() / sizes[pair] @ found.variances
                errors = np.sqrt(np.maximum(error_of(found.mismatch) ** 2, unseen))
                pulls = np.abs(found.mismatch[:, 0]) / (errors + _ROUNDING)
                fault = self._at_odds(
                    k, dict(zip(["S", *names], pulls, strict=True)), blocks[pair].min()
                )
            if fault:
                self.gaps.append(Gap(self.couplings[k - 1], self.couplings[k], fault))
                firsts.append(k)
        counts, stretches = sizes * np.minimum(1, _SLOWER * slowness.min() / slowness), []
        for first, end in itertools.pairwise([*firsts, len(self.runs)]):
            numbers, guess = range(first, end), np.cumsum([0, *rises[first + 1 : end]])
            own = self.pool.clouds(tested, numbers), basis[first:end], counts[first:end], guess
            stretches.append(Stretch(numbers, Mbar.solved(*own)))
        self.pool.forget()
        return stretches

    def _worth(self, number: int) -> tuple[int, float, int]:
        """A run's draws, how many are worth an independent one, and its blocks."""
        resampling, slowness = self.pool.resampling(number, self.dependence.selection(number), ())
        self.runs[number].release()
        return len(resampling.blocks), slowness, resampling.count

    @property
    def where(self) -> str:
        return "at " + ", ".join(f"{key} = {value}" for key, value in self.keys.items())

    def _pair(self, k: int) -> str:
        low, high = self.couplings[k - 1 : k + 1]
        return f"{self.where}, the runs with {self.coupling} = {low:.10g} and {high:.10g}"

    def _apart(self, k: int) -> str:
        low, high = self.couplings[k - 1 : k + 1]
        if low == high:
            return f"{self._pair(k)} have too few draws in common; raise run.steps"
        return f"{self._pair(k)} do not overlap; run {self.coupling} = {_middle(low, high)} next"

    def _at_odds(self, k: int, pulls: dict[str, float], blocks: int) -> str:
        """The message if a run does not find what its neighbour predicts; or else nothing."""
        name = max(pulls, key=pulls.__getitem__)
        chance = _UNLIKELY / (2 * len(pulls) * len(self.runs))
        if not pulls[name] > -_MARGIN * stdtrit(blocks - 1, chance):
            return ""
        folders = " or ".join(str(run.folder) for run in self.runs[k - 1 : k + 1])
        return (
            f"{self._pair(k)} disagree on {name} by {pulls[name]:.0f} errors where they overlap, "
            f"so {folders} is not in equilibrium; run it longer, or with sampler=hmc_c"
        )

    # Reweighting.

    def ends(self, stretch: Stretch) -> tuple[float, float]:
        return self.couplings[stretch.numbers[0]], self.couplings[stretch.numbers[-1]]

    @property
    def spans(self) -> list[Stretch]:
        """The stretches that have more than one coupling."""
        return [stretch for stretch in self.stretches if np.ptp(self.ends(stretch))]

    def grid(self, stretch: Stretch) -> Array:
        """Couplings all over a stretch, which are closer where its runs are."""
        own = np.unique(self.couplings[stretch.numbers])
        steps = max(_PER_INTERVAL, -(-_LEAST_POINTS // (len(own) - 1)))
        return np.interp(np.arange((len(own) - 1) * steps + 1) / steps, np.arange(len(own)), own)

    def stretch_at(self, g: float) -> Stretch:
        """The stretch that holds a coupling. Outside all, it says what to run."""
        slack = _ROUNDING * np.abs(self.couplings).max()
        inside = [
            s for s in self.stretches if self.ends(s)[0] - slack <= g <= self.ends(s)[1] + slack
        ]
        if len(inside) == 1:
            return inside[0]
        for gap in (gap for gap in self.gaps if gap.low - slack <= g <= gap.high + slack):
            raise InputError(gap.message)
        raise InputError(
            f"{self.coupling} = {g:.10g} is outside the runs {self.where}, which go from "
            f"{self.couplings[0]:.10g} to {self.couplings[-1]:.10g}; "
            f"run {self.coupling} = {g:.10g} next"
        )

    def means(
        self, stretch: Stretch, couplings: Array, wanted: Sequence[Product | Binned]
    ) -> tuple[Array, list[Array]]:
        """log Z (couplings, 1 + SAMPLES), and the means (couplings, 1 + SAMPLES, ...)."""
        if not self.phased:
            return self._without_phase(stretch, couplings, wanted)
        columns = [times(each, part) for each in ((), *wanted) for part in (COSINE, SINE)]
        log_z, parts = self._without_phase(stretch, couplings, columns)
        sign, *sums = (a + 1j * b for a, b in zip(parts[::2], parts[1::2], strict=True))
        if (lost := ~(abs(sign[:, 0]) > CLEAR * error_of(sign))).any():
            raise InputError(
                f"{self.where}, the sign is lost in its error at {self.coupling} = "
                f"{couplings[lost][0]:.10g}; raise run.steps"
            )
        means = [(own.T / sign.T).T for own in sums]
        for own in means:
            if (abs(own[:, 0].imag) > CLEAR * error_of(own, 1) + _ROUNDING * abs(own[:, 0])).any():
                raise InputError(f"{self.where}, that mean is complex, and curves must be real")
        return log_z + np.log(abs(sign)), [own.real for own in means]

    def _without_phase(
        self, stretch: Stretch, couplings: Array, wanted: Sequence[Product | Binned]
    ) -> tuple[Array, list[Array]]:
        log_z, draws, means = self.pool.reweighted(stretch.mbar, stretch.numbers, couplings, wanted)
        if (few := ~(draws >= _LEAST_DRAWS / 2)).any():
            raise InputError(
                f"{self.where}, the runs have too few draws that matter at {self.coupling} = "
                f"{couplings[few][0]:.10g}; run that coupling next, or keep more draws"
            )
        return log_z, means

    def nearest(self, stretch: Stretch, g: float) -> list[int]:
        """The two runs of a stretch that are nearest to a coupling."""
        return sorted(stretch.numbers, key=lambda number: abs(self.couplings[number] - g))[:2]

    def withheld(self, numbers: Sequence[int], names: Iterable[str]) -> list[str]:
        """Those observables whose tails are too heavy for an error in half of these runs.

        In fewer that is a rare phase, which their neighbours cover, unless the action rules it out.
        """
        summaries = [self.runs[number].summary for number in numbers]
        quoted = [own["observables"] | own.get("array_observables", {}) for own in summaries]

        def share(name: str, key: str) -> float:
            return sum(key in own.get(name, ()) for own in quoted) / len(quoted)

        return [name for name in names if share(name, "lacks") or share(name, "pareto_k") >= 0.5]

    def curves(self, stretch: Stretch, names: Sequence[str]) -> Callable[[Array], list[Array]]:
        """Observables or `DERIVED` quantities against the coupling, in each sample."""

        def at(couplings: Array) -> list[Array]:
            parts = [self.defined(name, couplings[:, None]) for name in names]
            products = list(dict.fromkeys(product for part in parts for product in part.products))
            means = dict(zip(products, self.means(stretch, couplings, products)[1], strict=True))
            with np.errstate(all="ignore"):
                return [part.function(*map(means.__getitem__, part.products)) for part in parts]

        return at

    def curve(self, stretch: Stretch, name: str) -> Callable[[Array], Array]:
        """The curve of one number that has errors."""
        names = sum(self.defined(name, self.couplings[0]).products, ())
        if any(map(self.pool.shape_of, names)):
            raise InputError(f"{name} is an array; derive the entry that you want from it first")
        if heavy := self.withheld(stretch.numbers, names):
            raise InputError(f"{self.where}, the tails of {heavy[0]} are too heavy to give errors")
        return lambda couplings: self.curves(stretch, [name])(couplings)[0]

    def defined(self, name: str, couplings: Any) -> Any:
        """The `Definition` of a name at these couplings, one of which may be the temperature."""
        first = self.runs[0]
        temperatures = [run.lattice.get("temperature", 0.0) for run in self.runs]
        found = first.defined(name, self.order)
        if name != "specific_heat" or name in first.names or not first.lattice:
            return found
        energy = self.dependence.shift("energy")
        if energy and energy.series != "energy":  # only the primitive one is known
            raise InputError(
                f"the specific heat contains {self.coupling}; give reweight an action="
            )
        return first.defined(name, self.order, np.interp(couplings, self.couplings, temperatures))


def _middle(low: float, high: float) -> str:
    """A short number near the middle of two."""
    digits = 1 - math.floor(math.log10(high - low))
    return f"{round((low + high) / 2, digits + 1):.10g}"
