"""The minima of A that are known so far, linked where they differ by one eigenvalue."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.targets.symmetries import alike
from torchmmc.targets.target import Target
from torchmmc.vacua.minima import starts
from torchmmc.vacua.minima.descent import cooled, minimise
from torchmmc.vacua.minima.log_gas import log_gas, stiffness
from torchmmc.vacua.minima.matching import CLOSE, ROUGHLY_CLOSE, in_one_well
from torchmmc.vacua.vacua import Vacua, ranked_phases

_MOST_MINIMA, _MOST_ROUNDS = 2000, 1000
_BEAM = 8  # minima expanded in one round
# Minima this close to the heaviest in log Z have all their neighbours looked at.
RELEVANT = 9.0
_COOLED, _MOST_COOLINGS = 4, 3  # starts at a time, and times
_SPARED = 4
_HEAVIER = 1.0  # in log weight
_SCANNED = 3e5  # eigenvalues in all the spectra of a fine scan


@dataclass
class _Minimum:
    eigenvalues: Array
    cuts: starts.Cuts
    free_energy: float
    log_weight: float
    neighbours: set[int] = field(default_factory=set)
    expanded: bool = False


class MinimaGraph:
    """A phase is all minima from which those links, always to more weight, lead to one peak.

    Attributes:
        even: whether a minimum stands for its mirror image too.
        uneven: whether a minimum has shown that to be wrong.
    """

    def __init__(self, target: Target, points: int, even: bool) -> None:
        self.gas, self.even, self.uneven = log_gas(target, points), even, False
        self.found: list[_Minimum] = []
        self.minima, self._wells = np.zeros((0, points)), np.zeros(0)
        self._coolings = 0

    def add(self, spectra: Array, sparing: bool = False) -> list[int | None]:
        """Descend from each spectrum, and return the minimum that each reached, if any.

        Every light minimum starts a climb. With `sparing`, most are left out that only fill the
        known wells in another way.
        """
        gas, begun = self.gas, torch.from_numpy(np.array(spectra))
        points, half_log_det = minimise(gas, begun)
        if gas.revised_at(torch.cat([begun, points])):
            points, half_log_det = minimise(gas, begun)
        rough = torch.zeros_like(half_log_det, dtype=torch.bool)
        if (stuck := half_log_det == torch.inf).any() and self._coolings < _MOST_COOLINGS:
            self._coolings += 1
            lowest = gas.value(points).where(stuck, torch.inf).argsort(stable=True)
            rough[lowest[: min(int(stuck.sum()), _COOLED)]] = True
            points[rough], half_log_det[rough] = cooled(gas, points[rough])
        values = gas.value(points) - gas.charge * gas.walls.barrier(points)
        # With fewer points than eigenvalues the determinant means nothing.
        log_weights = -values - half_log_det * (gas.charge == 1)
        reached: list[int | None] = [None] * len(points)
        ranked = log_weights.nan_to_num(-math.inf).argsort(descending=True, stable=True)
        enough = len(self.found) + _SPARED if sparing else math.inf
        for rows in ranked[log_weights[ranked].isfinite()].split(max(1, 2**22 // gas.n**2)):
            for k, widths in zip(rows.tolist(), self.widths(points[rows]), strict=True):
                if len(self.found) >= enough and self._in_known_wells(points[k].numpy(), widths):
                    continue
                own = points[k].numpy(), widths, float(values[k]), float(log_weights[k])
                reached[k] = self._insert(*own, ROUGHLY_CLOSE if rough[k] else CLOSE)
            self.check_mirror(points[rows])
        return reached

    def _in_known_wells(self, point: Array, widths: Array) -> bool:
        places = np.append(self.minima, -self.minima) if self.even else self.minima.ravel()
        return bool((np.abs(point[:, None] - places).min(1) < 5 * widths).all())

    def widths(self, points: Tensor) -> Array:
        """How far each eigenvalue fluctuates with the others held."""
        found = (
            stiffness(points, self.gas.derivatives(points)[1].nan_to_num())
            if len(points)
            else points
        )
        return (found / self.gas.charge).rsqrt().numpy()

    def check_mirror(self, spectra: Tensor) -> None:
        """The points keep their places, since each may stand for another number of eigenvalues."""
        if self.even and not alike(self.gas.value(spectra), self.gas.value(-spectra), 1e-9, 1e-7):
            self.uneven = True

    def _insert(
        self, point: Array, widths: Array, value: float, log_weight: float, tolerance: float
    ) -> int:
        """A point in a known well stands for it from now on, if it is clearly heavier."""
        known = in_one_well(self.gas, point, widths, self.minima, self.even, tolerance)
        if known is not None and log_weight < self.found[known].log_weight + _HEAVIER:
            return known
        mirror = -point[None, ::-1]
        if self.even and in_one_well(self.gas, point, widths, mirror, False, tolerance) is None:
            log_weight += math.log(2)
            point, widths = (point, widths) if point.sum() >= 0 else (-point[::-1], widths[::-1])
        point = point.copy()
        minimum = _Minimum(point, starts.Cuts.of(point, widths), value, log_weight)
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

    def climb(self, margin: float = RELEVANT, rounds: int = _MOST_ROUNDS) -> Iterator[int]:
        """Expand, heaviest first, every peak and every minimum within `margin` of the heaviest."""
        for round in range(rounds if self.found else 0):
            floor = max(minimum.log_weight for minimum in self.found) - margin
            due = [
                index
                for index, minimum in enumerate(self.found)
                if not minimum.expanded
                and (self._uphill(index) == index or minimum.log_weight > floor)
            ]
            if not due or len(self.found) > _MOST_MINIMA:
                return
            self._expand(sorted(due, key=lambda k: -self.found[k].log_weight)[:_BEAM])
            yield round

    def peaks(self) -> list[starts.Cuts]:
        """The minima that outweigh all their neighbours, heaviest first."""
        tops = [m for k, m in enumerate(self.found) if m.expanded and self._uphill(k) == k]
        return [m.cuts for m in sorted(tops, key=lambda m: -m.log_weight)]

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
                self.found[index].neighbours.add(other)
                self.found[other].neighbours.add(index)

    def _scan(self, minimum: _Minimum, fine: bool) -> Array:
        """A coarse scan also looks where the last fine one found wells."""
        count = int(np.clip(_SCANNED / self.gas.potential.N, 600, 8000)) if fine else 400
        wells = starts.wells(self.gas, minimum.eigenvalues, count, self._wells)
        self._wells = wells if fine else self._wells
        return wells

    def _uphill(self, index: int) -> int:
        choices = {index} | self.found[index].neighbours
        return max(choices, key=lambda k: (self.found[k].log_weight, k))

    def _peak(self, index: int) -> int:
        while (higher := self._uphill(index)) != index:
            index = higher
        return index

    def log_z(self) -> tuple[float, float]:
        """Of ascending eigenvalues, and its error. Each cut is corrected as a Gaussian one is."""
        logs = [m.log_weight + sum(map(_beyond_one_loop, m.cuts.filling)) for m in self.found]
        n = self.gas.n
        return float(np.logaddexp.reduce(logs) + n * math.log(2 * math.pi) / 2), 0.5 + n / 100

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
