"""The search for the vacua of an action that sees only the eigenvalues.

Minima are first sought from scattered starts with a few dozen points that stand for the N
eigenvalues. The peak of each phase found there is refined to N eigenvalues, and then climbs:
one eigenvalue at a time changes its cut for as long as the one-loop weight grows.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from torchmmc.analysis.catalogue import Catalogue, distances, phase_totals
from torchmmc.data import Array
from torchmmc.targets.potential import Potential
from torchmmc.targets.symmetric_function import SymmetricFunction
from torchmmc.vacua.minima import starts
from torchmmc.vacua.minima.log_gas import LogGas, SymmetricGas, log_gas

_COARSE_POINTS = 32
_STARTS_PER_DEGREE = 16
_PHASES_REFINED = 8
_QUENCHES = 8
_MOST_MINIMA = 2000
_BEAM = 8  # minima expanded in one round
_COARSE_ROUNDS, _MOST_ROUNDS = 24, 1000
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
    """The minima of one log-gas found so far, linked where they differ by one eigenvalue."""

    def __init__(self, gas: LogGas, even: bool) -> None:
        self.gas = gas
        self.even = even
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

    def climb(self, margin: float, rounds: int = _MOST_ROUNDS) -> None:
        """Expand, heaviest first, every peak and every minimum within `margin` of the heaviest."""
        for _ in range(rounds if self.found else 0):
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

    def catalogue(self) -> Catalogue | None:
        if not self.found:
            return None
        log_weights = np.array([minimum.log_weight for minimum in self.found])
        _, phases = np.unique([self._peak(k) for k in range(len(self.found))], return_inverse=True)
        ranks = np.argsort(np.argsort(-phase_totals(log_weights, phases), kind="stable"))
        order = np.argsort(-log_weights, kind="stable")
        return Catalogue(
            minima=np.array([self.found[k].eigenvalues for k in order]),
            free_energies=np.array([self.found[k].free_energy for k in order]),
            log_weights=log_weights[order] - log_weights.max(),
            phases=ranks[phases][order],
            even=self.even,
        )


def search(potential: Potential | SymmetricFunction, even: bool) -> Catalogue | None:
    """All phases that can be found, or None if A has no minimum. `potential` is on the CPU."""
    graph = MinimaGraph(log_gas(potential, min(potential.N, _COARSE_POINTS)), even)
    graph.add(starts.scattered(graph.gas, _STARTS_PER_DEGREE * potential.degree))
    if not graph.found and isinstance(graph.gas, SymmetricGas):  # it may forbid equal eigenvalues
        graph = MinimaGraph(log_gas(potential, potential.N), even)
        graph.add(starts.scattered(graph.gas, _STARTS_PER_DEGREE))
    if graph.gas.n < potential.N:
        graph.climb(margin=0, rounds=_COARSE_ROUNDS)
        peaks = graph.peaks()[:_PHASES_REFINED]
        if not peaks:
            return None
        graph = MinimaGraph(log_gas(potential, potential.N), even)
        graph.add(np.array([starts.refined(peak, potential.N) for peak in peaks]))
    graph.climb(RELEVANT)
    return graph.catalogue()


def covering(
    potential: Potential | SymmetricFunction, even: bool, known: Catalogue | None, spectra: Array
) -> Catalogue | None:
    """A catalogue that also holds the vacua in which these spectra lie."""
    graph = MinimaGraph(log_gas(potential, potential.N), even)
    if known is not None:
        remoteness = distances(spectra, known.minima, even).min(1)
        spectra = spectra[np.argsort(-remoteness, kind="stable")]
    graph.add(spectra[:_QUENCHES])
    if known is not None:
        reached = [minimum.free_energy for minimum in graph.found]
        if all(np.isclose(known.free_energies, a, rtol=1e-11, atol=1e-5).any() for a in reached):
            return known
        graph.add(known.minima)
    graph.climb(RELEVANT)
    return graph.catalogue()
