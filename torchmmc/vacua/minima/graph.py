"""The minima of A that are known so far, linked where they differ by one eigenvalue."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from torchmmc.data import Array
from torchmmc.targets.general import Target
from torchmmc.vacua.minima import starts
from torchmmc.vacua.minima.log_gas import log_gas
from torchmmc.vacua.vacua import Vacua, ranked_phases

_MOST_MINIMA, _MOST_ROUNDS = 2000, 1000
_BEAM = 8  # minima expanded in one round
# Minima this close to the heaviest in log Z have all their neighbours looked at.
RELEVANT = 9.0


@dataclass
class _Minimum:
    eigenvalues: Array
    free_energy: float
    log_weight: float
    neighbours: set[int] = field(default_factory=set)
    expanded: bool = False


class MinimaGraph:
    """A phase is all minima from which those links, always to more weight, lead to one peak."""

    def __init__(self, target: Target, points: int) -> None:
        self.gas, self.even = log_gas(target, points), target.even
        self.found: list[_Minimum] = []

    def add(self, spectra: Array) -> list[int | None]:
        """Descend from each spectrum, and return the minimum that each reached, if any."""
        points, half_log_det = self.gas.minimise(torch.from_numpy(np.array(spectra)))
        values = self.gas.value(points) - self.gas.charge * self.gas.walls.barrier(points)
        # With fewer points than eigenvalues the determinant means nothing.
        log_weights = -values - half_log_det * (self.gas.charge == 1)
        return [
            self._insert(point, value, log_weight) if math.isfinite(log_weight) else None
            for point, value, log_weight in zip(
                points.numpy(), values.tolist(), log_weights.tolist(), strict=True
            )
        ]

    def _insert(self, point: Array, value: float, log_weight: float) -> int:
        tolerance = (0.05 * np.diff(point).min()) ** 2
        for index, known in enumerate(self.found):
            close = abs(known.free_energy - value) < 1e-5 + 1e-11 * abs(value)
            if close and self._apart(point, known.eigenvalues) ** 2 < tolerance:
                return index
        if self.even and np.abs(point + point[::-1]).max() ** 2 > tolerance:
            log_weight += math.log(2)
            point = point if point.sum() >= 0 else -point[::-1]
        self.found.append(_Minimum(point.copy(), value, log_weight))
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

    def peaks(self) -> list[Array]:
        """The minima that outweigh all their neighbours, heaviest first."""
        tops = [m for k, m in enumerate(self.found) if m.expanded and self._uphill(k) == k]
        return [m.eigenvalues for m in sorted(tops, key=lambda m: -m.log_weight)]

    def _expand(self, due: list[int]) -> None:
        moved = []
        for index in due:
            self.found[index].expanded = True
            nearby = starts.neighbours(self.gas, self.found[index].eigenvalues)
            moved += [(index, start) for start in nearby]
        reached = self.add(np.array([start for _, start in moved])) if moved else []
        for (index, _), other in zip(moved, reached, strict=True):
            if other is None or other == index:
                continue
            pair = self.found[index].eigenvalues, self.found[other].eigenvalues
            # A descent that moved much more than one eigenvalue's worth has left the phase.
            if self._apart(*pair) < 4 * max(np.ptp(spectrum) for spectrum in pair) / self.gas.n:
                self.found[index].neighbours.add(other)
                self.found[other].neighbours.add(index)

    def _uphill(self, index: int) -> int:
        choices = {index} | self.found[index].neighbours
        return max(choices, key=lambda k: (self.found[k].log_weight, k))

    def _peak(self, index: int) -> int:
        while (higher := self._uphill(index)) != index:
            index = higher
        return index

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
        )
