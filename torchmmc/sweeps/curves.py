"""What `Sweep.reweight` returns: a curve for each size, with its peaks, crossings and collapse."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from torchmmc import checks
from torchmmc.analysis import landmarks
from torchmmc.analysis.collapse import PARAMETERS, Sized, collapse
from torchmmc.analysis.derived import composed, two_parts
from torchmmc.analysis.histograms import bin_edges
from torchmmc.analysis.jackknife import SAMPLES, error_of, estimate_of, excess
from torchmmc.data import Array
from torchmmc.errors import InputError
from torchmmc.sweeps.ensembles import Ensembles, Stretch
from torchmmc.sweeps.limits import beside_n
from torchmmc.sweeps.pool import Binned

log = logging.getLogger("torchmmc")

Row = dict[str, Any]

_SPAN, _BENT = 3.0, 3.0  # errors within which a function must be smooth, and what is too curved
_STOPS = 8  # on the way there, since beyond a pole a function may look smooth again
_POOR = 0.01  # the chance of a collapse's χ², below which it is poor
_CHANCE = 1.5  # errors of a shift that are taken for noise; with 1, pulls have a spread of 0.8
_SHOWN = 25  # scaled points of each size


class Curves:
    """The reweighted runs of a sweep. Its methods take the coupling by its own name, and `N`.

    `N` and any other swept key may be left out where the runs have only one value of it.

    Attributes:
        coupling: its name.
        notes: what keeps some of the runs from being joined.
    """

    def __init__(self, coupling: str, lines: list[Ensembles], notes: list[str]) -> None:
        self.coupling, self._lines = coupling, lines
        self.notes = notes + [gap.message for line in lines for gap in line.gaps]

    def __repr__(self) -> str:
        return f"<curves in {self.coupling}, {'; '.join(line.where for line in self._lines)}>"

    def _matching(self, keys: Mapping[str, Any]) -> list[Ensembles]:
        checks.known_keys("", keys, [self.coupling, *self._lines[0].keys])
        found = [
            line for line in self._lines if all(_same(line.keys[k], v) for k, v in keys.items())
        ]
        if not found:
            known = "; ".join(line.where for line in self._lines)
            raise InputError(
                " ".join([f"there is no curve for {dict(keys)}, but {known}.", *self.notes[:1]])
            )
        return found

    def _line(self, keys: Mapping[str, Any]) -> Ensembles:
        if len(found := self._matching(keys)) > 1:
            free = [key for key, value in found[0].keys.items() if value != found[1].keys[key]]
            raise InputError(
                f"there are several curves; choose one, as in {free[0]}={found[0].keys[free[0]]!r}"
            )
        return found[0]

    def _at(self, keys: dict[str, Any]) -> tuple[Ensembles, Stretch, Array]:
        if self.coupling not in keys:
            raise InputError(f"say where, as in {self.coupling}={self._lines[0].couplings[0]:.6g}")
        g = checks.finite(self.coupling, keys.pop(self.coupling))
        return (line := self._line(keys)), line.stretch_at(g), np.array([g])

    def estimate(self, function: Callable[..., Any] | str, *names: str, **where: Any) -> Row:
        """A function of means at one coupling, as `Run.estimate` gives it for a run."""
        line, stretch, g = self._at(where)
        whole, parts = composed(function, names, partial(line.defined, couplings=g[0]))
        products = [product for part in parts for product in part.products]
        means = [own[0] for own in line.means(stretch, g, products)[1]]

        def values(stretched: float) -> Array:
            moved = [own[:1] + stretched * (own - own[:1]) for own in means]
            found = [two_parts(whole, *(own[k] for own in moved)) for k in range(1 + SAMPLES)]
            return np.stack(found, -1)

        with np.errstate(all="ignore"):
            (real, imaginary), far = values(1), _SPAN * math.sqrt(SAMPLES) / 2
            error = np.hypot(error_of(real), error_of(imaginary))
            stops = far * np.arange(1, _STOPS + 1) / _STOPS
            try:
                reach = np.stack([np.hypot(*error_of(values(stop))) / stop for stop in stops])
            except (ArithmeticError, ValueError):  # as math.log(-1) raises
                reach = np.full((1, *np.shape(error)), np.nan)
        smooth = ((reach <= _BENT * error) & (error <= _BENT * reach)).all(0)
        if (singular := ~smooth & (error > 0)).any():
            log.warning(
                "the function is far from linear within the errors, so its error is withheld"
            )
        if heavy := line.withheld(line.nearest(stretch, g[0]), sum(products, ())):
            log.warning("the tails of %s are too heavy there to give an error", heavy[0])
        mean = real[..., 0] + 1j * imaginary[..., 0] if imaginary[..., 0].any() else real[..., 0]
        found = {"mean": np.asarray(mean), "error": np.where(singular | bool(heavy), np.nan, error)}
        return {key: own if own.ndim else own.item() for key, own in found.items()}

    def log_z(self, **where: Any) -> Row:
        """log Z at one coupling, less that of the run with the least coupling."""
        line, stretch, g = self._at(where)
        if stretch is not line.stretches[0]:
            raise InputError(line.gaps[0].message)
        least, own = line.means(stretch, np.append(line.couplings[0], g), [])[0]
        return estimate_of(own - least)

    def histogram(self, name: str, bins: Any = 40, **where: Any) -> dict[str, Array]:
        """The `edges`, `density` and `error` of an observable at one coupling."""
        line, stretch, g = self._at(where)
        line.pool.shape_of(name)
        runs = [line.runs[number] for number in line.nearest(stretch, g[0])]
        edges = bin_edges(bins, (run.selected(run.selection([name])).series(name) for run in runs))
        ((density,),) = line.means(stretch, g, [Binned(name, tuple(edges), g[0])])[1]
        return {"edges": edges, "density": density[0].clip(min=0), "error": error_of(density, 0)}

    def u_kn(self, **where: Any) -> tuple[Array, Array]:
        """pymbar's `u_kn` and `N_k`: S of every draw at every run's coupling, up to a constant."""
        own = self._line(where).dependence
        x = [own.x(number, own.selection(number)) for number in range(len(own.runs))]
        return own.basis(own.values) @ np.vstack(x).T, np.array(list(map(len, x)))

    def _place(self, line: Ensembles, found: landmarks.Landmark, value: str, **more: Any) -> Row:
        others = {key: own for key, own in line.keys.items() if key != "N"}
        error = math.hypot(error_of(found.place), found.spread)
        place = {"N": line.keys["N"], **more, self.coupling: float(found.place[0]), "error": error}
        values = {value: float(found.value[0]), f"{value}_error": float(error_of(found.value))}
        covariance = np.cov(found.place[1:], found.value[1:], bias=True)[0, 1] * (SAMPLES - 1)
        return others | place | values | {"covariance": float(covariance)}

    def _peaks(self, name: str) -> Iterator[Row | str]:
        """For each size its peak, or else why it has none."""
        for line in self._lines:
            each = (landmarks.peak(line.curve(s, name), line.grid(s)) for s in line.spans)
            if found := max(filter(None, each), key=lambda own: own.value[0], default=None):
                notes = ["a run has warnings"] * any(point.mark != "ok" for point in line.points)
                notes += ["a higher one may lie where the runs do not overlap"] * bool(line.gaps)
                yield self._place(line, found, "height") | {"notes": "; ".join(notes)}
            elif line.gaps:
                yield line.gaps[0].message
            else:
                yield (
                    f"{line.where}, {name} has no clear peak between {self.coupling} = "
                    f"{line.couplings[0]:.6g} and {line.couplings[-1]:.6g}"
                )

    def peaks(self, name: str) -> list[Row]:
        """For each size, the place and height of the highest peak that stands out from its errors.

        A maximum at the end of the runs is no peak.
        """
        found = list(self._peaks(name))
        rows, gaps = (
            [each for each in found if isinstance(each, dict)],
            [g for line in self._lines for g in line.gaps],
        )
        if gaps and not rows:
            raise InputError(gaps[0].message)
        for note in (each for each in found if isinstance(each, str)):
            log.warning(note)
        return rows

    def _families(self, keys: Mapping[str, Any]) -> list[list[Ensembles]]:
        """The curves that differ only in N, or in keys that follow it, by ascending size."""
        lines, found = self._matching(keys), dict[tuple[Any, ...], list[Ensembles]]()
        free = beside_n([line.keys for line in lines], lines[0].keys)
        for line in sorted(lines, key=lambda line: line.keys["N"]):
            found.setdefault(tuple(line.keys[key] for key in free), []).append(line)
        return list(found.values())

    def crossings(self, name: str) -> list[Row]:
        """Every place where the curves of two sizes clearly cross, with their value there."""
        rows = []
        for a, b in (pair for own in self._families({}) for pair in itertools.combinations(own, 2)):
            for one, other in itertools.product(a.spans, b.spans):
                low, high = np.sort([a.ends(one), b.ends(other)], axis=0)[[1, 0], [0, 1]]
                grid = np.union1d(a.grid(one), b.grid(other))
                if len(grid := grid[(grid >= low) & (grid <= high)]) > 1:
                    curves = a.curve(one, name), b.curve(other, name)
                    for found in landmarks.crossings(*curves, grid):
                        rows.append(self._place(a, found, "value", other_N=b.keys["N"]))
        return rows

    def collapse(
        self,
        name: str,
        size: Callable[[int], float] = float,
        fixed: Mapping[str, float] | None = None,
        **where: Any,
    ) -> Row:
        """Fit the curves of all sizes to L^height_power · f((g − g_c)/L^width_power).

        Args:
            size: gives the length L for each N.
            fixed: values for any of the coupling, `width_power`, `height_power`, and `nu`, which
                is −1/width_power.
        """
        lines, *others = self._families(where)
        if others or len(lines) < 2:
            raise InputError(
                "a collapse needs several sizes, and one value of every other swept key"
            )
        curves = [self._sized(line, name, size) for line in lines]
        if not all(a.size < b.size for a, b in itertools.pairwise(curves)):
            raise InputError("size must give a length that grows with N")
        known = self._fixed(fixed or {})
        fit = collapse(curves, known)
        errors = error_of(fit.samples)
        if len(curves) > 2:  # what the smallest size does, beyond its noise
            shift = collapse(curves[1:], known).samples - fit.samples
            errors = np.hypot(errors, excess(shift[:, 0], _CHANCE * error_of(shift)))
        if fit.p_value < _POOR:
            log.warning("the curves of %s do not collapse within their errors; see `pairs`", name)
        pairs = [
            {"N": a.keys["N"], "other_N": b.keys["N"]}
            | self._exponents(collapse(own, known).samples)
            for (a, b), own in zip(
                itertools.pairwise(lines), itertools.pairwise(curves), strict=True
            )
        ]
        return self._exponents(fit.samples, errors) | {
            "chi2": fit.chi2,
            "dof": fit.freedoms,
            "p_value": fit.p_value,
            "pairs": pairs,
            "points": [
                row
                for line, curve in zip(lines, curves, strict=True)
                for row in _scaled(line.keys["N"], curve, *fit.samples[:, 0])
            ],
        }

    def _sized(self, line: Ensembles, name: str, size: Callable[[int], float]) -> Sized:
        if line.gaps:
            raise InputError(line.gaps[0].message)
        grid = line.grid(line.stretches[0])
        grid = np.union1d(grid, (grid[1:] + grid[:-1]) / 2)
        values = line.curve(line.stretches[0], name)(grid)
        if not (np.isfinite(values).all() and error_of(values).all()):
            raise InputError(f"{line.where}, {name} has no curve with errors")
        return Sized(checks.positive("size(N)", size(line.keys["N"])), grid, values)

    def _fixed(self, given: Mapping[str, float]) -> dict[str, float]:
        checks.known_keys("fixed.", given, [self.coupling, *PARAMETERS[1:], "nu"])
        found = {key: checks.finite(f"fixed.{key}", value) for key, value in given.items()}
        if "nu" in found and self.coupling != "nu":
            found["width_power"] = -1 / checks.positive("fixed.nu", found.pop("nu"))
        return {PARAMETERS[0] if key == self.coupling else key: own for key, own in found.items()}

    def _exponents(self, samples: Array, errors: Array | None = None) -> Row:
        errors = error_of(samples) if errors is None else errors
        place, *powers = (
            {"mean": m, "error": e}
            for m, e in zip(samples[:, 0].tolist(), errors.tolist(), strict=True)
        )
        return {self.coupling: place["mean"], "error": place["error"]} | dict(
            zip(PARAMETERS[1:], powers, strict=True)
        )


def _scaled(n: int, curve: Sized, critical: float, width: float, height: float) -> Iterator[Row]:
    for k in np.linspace(0, len(curve.grid) - 1, _SHOWN).round().astype(int):
        y = estimate_of(curve.values[k] / curve.size**height)
        x = float((curve.grid[k] - critical) / curve.size**width)
        yield {"N": n, "x": x, "y": y["mean"], "error": y["error"]}


def _same(one: Any, other: Any) -> bool:
    numbers = all(isinstance(each, int | float) for each in (one, other))
    return math.isclose(one, other, rel_tol=1e-9) if numbers else bool(one == other)
