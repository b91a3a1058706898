"""The minima of A that are known so far, linked where they differ by one eigenvalue."""

import functools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.saving import stored
from torchmmc.targets.symmetries import alike
from torchmmc.targets.target import Target
from torchmmc.vacua.minima import starts
from torchmmc.vacua.minima.descent import cooled, minimise
from torchmmc.vacua.minima.log_gas import log_gas, stiffness
from torchmmc.vacua.sameness import no_barrier_between, same_by_features
from torchmmc.vacua.vacua import Vacua, ranked_phases

_MOST_MINIMA, MOST_ROUNDS = 2000, 1000  # where a climb stops, so that a rough action cannot hang it
_BEAM = 8  # minima expanded in one round
# Minima this close to the heaviest in log Z have all their neighbours looked at.
RELEVANT = 9.0
_COOLED, _MOST_COOLINGS = 4, 3  # starts at a time, and times
_SPARED = 4  # new minima that a `sparing` call takes before it gets choosy
_HEAVIER = 1.0  # in log weight
# The widths by which two minima may differ, and two means that cooling gave, and still be one.
_CLOSE, _ROUGHLY_CLOSE = 0.4, 3.0
_LEAST_BARRIER = 1e-4  # above the rounding of A
_SCANNED = 3e5  # eigenvalues in all the spectra of a fine scan
_FINE_PLACES, _COARSE_PLACES = (600, 8000), 400  # of a scan
_SAME_WELL = 5  # widths, within which an eigenvalue lies where a known one does
_HESSIAN_ENTRIES = 2**22  # that are held at a time
_ONE_LOOP_ERROR = 0.5, 0.01  # of log Z: in all, and for each eigenvalue


@dataclass
class Minimum:
    """A minimum of A.

    Attributes:
        widths: how far each eigenvalue fluctuates with the others held.
        neighbours: the minima that differ from it by the cut of one eigenvalue.
        expanded, refined: whether those were sought, and whether it was tried at full size.
    """

    eigenvalues: Array = stored("eigenvalues")
    widths: Array = stored("widths")
    free_energy: float = stored("free_energy")
    log_weight: float = stored("log_weight")
    neighbours: list[int] = stored("neighbours", factory=list)
    expanded: bool = stored("expanded", False)
    refined: bool = stored("refined", False)

    @cached_property
    def cuts(self) -> starts.Cuts:
        return starts.Cuts.of(self.eigenvalues, self.widths)


@dataclass
class MinimaGraph:
    """The known minima and the links between them.

    A phase is all minima from which links between neighbours, to more weight, lead to one peak.

    Attributes:
        even: whether a minimum stands for its mirror image too.
        uneven: whether a minimum has shown that to be wrong.
        wells: where the last fine scan found that one more eigenvalue would rest.
        revised: whether a shortcut to the derivatives has failed.
    """

    even: bool = stored("even", False)
    uneven: bool = stored("uneven", False)
    found: list[Minimum] = stored("found", factory=list)
    wells: Array = stored("wells", factory=lambda: np.zeros(0))
    coolings: int = stored("coolings", 0)
    revised: bool = stored("revised", False)

    def attach(self, target: Target, points: int) -> Self:
        """Give the graph the free energy of so many points."""
        self.gas = log_gas(target, points)
        self.minima = np.array([each.eigenvalues for each in self.found]).reshape(-1, points)
        if self.revised:
            self.gas.potential.affine = None
        return self

    def add(self, spectra: Array, sparing: bool = False) -> list[int | None]:
        """Descend from each spectrum, and return the minimum that each reached, if any.

        Every light minimum starts a climb. With `sparing`, most are left out that only fill the
        known wells in another way.
        """
        gas, begun = self.gas, torch.from_numpy(np.array(spectra))
        points, half_log_det = minimise(gas, begun)
        if gas.revised_at(torch.cat([begun, points])):
            self.revised, (points, half_log_det) = True, minimise(gas, begun)
        rough = torch.zeros_like(half_log_det, dtype=torch.bool)
        if (stuck := half_log_det == torch.inf).any() and self.coolings < _MOST_COOLINGS:
            self.coolings += 1
            lowest = gas.value(points).where(stuck, torch.inf).argsort(stable=True)
            rough[lowest[: min(int(stuck.sum()), _COOLED)]] = True
            points[rough], half_log_det[rough] = cooled(gas, points[rough])
        values = gas.value(points) - gas.charge * gas.walls.barrier(points)
        # With fewer points than eigenvalues the determinant means nothing.
        log_weights = -values - half_log_det * (gas.charge == 1)
        reached: list[int | None] = [None] * len(points)
        ranked = log_weights.nan_to_num(-math.inf).argsort(descending=True, stable=True)
        enough = len(self.found) + _SPARED if sparing else math.inf
        for rows in ranked[log_weights[ranked].isfinite()].split(
            max(1, _HESSIAN_ENTRIES // gas.n**2)
        ):
            for k, widths in zip(rows.tolist(), self.widths(points[rows]), strict=True):
                if len(self.found) >= enough and self._in_known_wells(points[k].numpy(), widths):
                    continue
                own = points[k].numpy(), widths, float(values[k]), float(log_weights[k])
                reached[k] = self._insert(*own, _ROUGHLY_CLOSE if rough[k] else _CLOSE)
            self.check_mirror(points[rows])
        return reached

    def _in_known_wells(self, point: Array, widths: Array) -> bool:
        places = np.append(self.minima, -self.minima) if self.even else self.minima.ravel()
        return bool((np.abs(point[:, None] - places).min(1) < _SAME_WELL * widths).all())

    def widths(self, points: Tensor) -> Array:
        """How far each eigenvalue fluctuates with the others held."""
        found = (
            stiffness(points, self.gas.derivatives(points)[1].nan_to_num())
            if len(points)
            else points
        )
        return (found / self.gas.charge).rsqrt().numpy()

    def check_mirror(self, spectra: Tensor) -> None:
        """Note if S is not even at these spectra.

        The points keep their places, since each may stand for another number of eigenvalues.
        """
        if self.even and not alike(self.gas.value(spectra), self.gas.value(-spectra), 1e-9, 1e-7):
            self.uneven = True

    def _in_one_well(
        self, point: Array, widths: Array, among: Array, even: bool, within: float
    ) -> int | None:
        """The nearest of these minima, if it is close or no barrier lies on the way there.

        Descents into one well end at different points where it has a kink or a flat bottom.
        """
        if not len(among):
            return None
        images = np.concatenate([among, -among[:, ::-1]]) if even else among
        with np.errstate(over="ignore"):
            best = int(
                np.nan_to_num(np.square((images - point) / widths).sum(1), nan=np.inf).argmin()
            )
        if not same_by_features(point, images[best], widths, within):
            ends = torch.from_numpy(np.stack([point, images[best]]))
            ceiling = float(self.gas.value(ends).max()) + _LEAST_BARRIER
            if not no_barrier_between(self.gas.value, ends[0], ends[1], ceiling):
                return None
        return best % len(among)

    def all_lead_to(self, spectra: Array, minima: Array) -> bool:
        """Whether every descent from these spectra that reaches a minimum ends in one of those."""
        points, half_log_det = minimise(self.gas, torch.from_numpy(spectra))
        points = points[half_log_det.isfinite()]
        pairs = zip(points.numpy(), self.widths(points), strict=True)
        return all(
            self._in_one_well(*pair, minima, self.even, _CLOSE) is not None for pair in pairs
        )

    def _insert(
        self, point: Array, widths: Array, value: float, log_weight: float, tolerance: float
    ) -> int:
        """Enter a minimum, and return its index.

        A point in a known well stands for it from now on, if it is clearly heavier.
        """
        known = self._in_one_well(point, widths, self.minima, self.even, tolerance)
        if known is not None and log_weight < self.found[known].log_weight + _HEAVIER:
            return known
        mirror = -point[None, ::-1]
        if self.even and self._in_one_well(point, widths, mirror, False, tolerance) is None:
            log_weight += math.log(2)
            point, widths = (point, widths) if point.sum() >= 0 else (-point[::-1], widths[::-1])
        point = point.copy()
        minimum = Minimum(point, widths.copy(), value, log_weight)
        if known is not None:
            minimum.neighbours = self.found[known].neighbours
            self.found[known], self.minima[known] = minimum, point
            return known
        self.found.append(minimum)
        self.minima = np.vstack([self.minima, point])
        return len(self.found) - 1

    def _apart(self, one: Array, other: Array) -> float:
        """The mean distance between the eigenvalues of two spectra, up to a mirror."""
        images = (other, -other[::-1]) if self.even else (other,)
        return min(float(np.abs(one - image).mean()) for image in images)

    def climb(self, margin: float = RELEVANT) -> bool:
        """Expand the heaviest few of the peaks and of the minima within `margin` of the top.

        It returns whether any was left to expand.
        """
        floor = max((minimum.log_weight for minimum in self.found), default=0) - margin
        due = [
            index
            for index, minimum in enumerate(self.found)
            if not minimum.expanded and (self._uphill(index) == index or minimum.log_weight > floor)
        ]
        if not due or len(self.found) > _MOST_MINIMA:
            return False
        self._expand(sorted(due, key=lambda k: -self.found[k].log_weight)[:_BEAM])
        return True

    def peaks(self) -> list[Minimum]:
        """The minima that outweigh all their neighbours, heaviest first."""
        tops = [m for k, m in enumerate(self.found) if m.expanded and self._uphill(k) == k]
        return sorted(tops, key=lambda m: -m.log_weight)

    def _expand(self, due: list[int]) -> None:
        moved: list[tuple[int, Array]] = []
        for index in due:
            minimum = self.found[index]
            nearby = minimum.cuts.neighbours(self._scan(minimum, fine=index == due[0]))
            minimum.expanded, moved = True, moved + [(index, start) for start in nearby]
        reached = self.add(np.array([start for _, start in moved])) if moved else []
        for (index, _), other in zip(moved, reached, strict=True):
            if other is None or other == index:
                continue
            pair = self.found[index].eigenvalues, self.found[other].eigenvalues
            # A descent that moved much more than one eigenvalue's worth has left the phase.
            if self._apart(*pair) < 4 * max(np.ptp(spectrum) for spectrum in pair) / self.gas.n:
                self._link(index, other)
                self._link(other, index)

    def _link(self, index: int, other: int) -> None:
        if other not in (own := self.found[index].neighbours):
            own.append(other)

    def _scan(self, minimum: Minimum, fine: bool) -> Array:
        """The places where one more eigenvalue would rest.

        A coarse scan also looks where the last fine one found wells.
        """
        count = (
            int(np.clip(_SCANNED / self.gas.potential.N, *_FINE_PLACES)) if fine else _COARSE_PLACES
        )
        wells = starts.wells(self.gas, minimum.eigenvalues, count, self.wells)
        self.wells = wells if fine else self.wells
        return wells

    def _uphill(self, index: int) -> int:
        choices = [index, *self.found[index].neighbours]
        return max(choices, key=lambda k: (self.found[k].log_weight, k))

    def _peak(self, index: int) -> int:
        while (higher := self._uphill(index)) != index:
            index = higher
        return index

    def log_z(self) -> tuple[float, float]:
        """log Z of ascending eigenvalues, and its error. Each cut is corrected as a Gaussian."""
        logs = [m.log_weight + sum(map(_beyond_one_loop, m.cuts.filling)) for m in self.found]
        n, (least, each) = self.gas.n, _ONE_LOOP_ERROR
        return float(np.logaddexp.reduce(logs) + n * math.log(2 * math.pi) / 2), least + each * n

    def vacua(self) -> Vacua | None:
        if not self.found:
            return None
        log_weights = np.array([minimum.log_weight for minimum in self.found])
        _, groups = np.unique([self._peak(k) for k in range(len(self.found))], return_inverse=True)
        order = np.argsort(-log_weights, kind="stable")
        return Vacua.at_minima(
            minima=np.array([self.found[k].eigenvalues for k in order]),
            values=np.array([self.found[k].free_energy for k in order]),
            log_weights=log_weights[order] - log_weights.max(),
            phases=ranked_phases(log_weights, groups)[order],
            even=self.even,
            fillings=[self.found[k].cuts.filling for k in order],
        )


@functools.cache
def _beyond_one_loop(n: int) -> float:
    """The exact log Z of n eigenvalues in a Gaussian well, less that at one loop."""
    exact = sum(math.lgamma(k + 1) for k in range(n))
    minimum = n * (n - 1) / 2 - sum(k * math.log(k) for k in range(1, n + 1))
    return exact + minimum + math.lgamma(n + 1) / 2
