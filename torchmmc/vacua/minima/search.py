"""The search for the vacua of an action that sees only the eigenvalues.

Minima are first sought from scattered starts with a few dozen points that stand for the N
eigenvalues. The peak of each phase found there is refined to N eigenvalues, and then climbs:
one eigenvalue at a time changes its cut for as long as the one-loop weight grows.
"""

from collections.abc import Iterator

import numpy as np
import torch

from torchmmc.data import Array
from torchmmc.targets.general import Target
from torchmmc.vacua.distances import distances
from torchmmc.vacua.minima import starts
from torchmmc.vacua.minima.descent import minimise
from torchmmc.vacua.minima.graph import MinimaGraph, match
from torchmmc.vacua.minima.log_gas import SymmetricGas
from torchmmc.vacua.search import Search
from torchmmc.vacua.vacua import Vacua

_COARSE_POINTS, _COARSE_ROUNDS = 32, 24
_STARTS_PER_DEGREE = 16
_PHASES_REFINED = 8
_QUENCHES = 8


class MinimaSearch(Search):
    def __init__(self, target: Target) -> None:
        self.target, self.steps, self.finished = target, 0, False
        self.graph = MinimaGraph(target, target.N, target.even)
        self._rounds = self._search()

    def step(self, chance: float, generator: torch.Generator) -> str:
        self.steps += 1
        self.finished = next(self._rounds, None) is None
        return "minimising"

    def _search(self) -> Iterator[int]:
        target, n = self.target, self.target.N
        coarse = MinimaGraph(target, _COARSE_POINTS, target.even) if n > _COARSE_POINTS else None
        first = coarse or self.graph
        first.add(starts.scattered(first.gas, _STARTS_PER_DEGREE * first.gas.potential.degree))
        if coarse:
            yield from coarse.climb(margin=0, rounds=_COARSE_ROUNDS)
            if peaks := coarse.peaks()[:_PHASES_REFINED]:
                self.graph.add(np.array([start for peak in peaks for start in peak.refined(n)]))
            elif isinstance(coarse.gas, SymmetricGas):  # it may forbid equal values
                self.graph.add(starts.scattered(self.graph.gas, _STARTS_PER_DEGREE))
        yield from self.graph.climb()

    def result(self) -> Vacua | None:
        return self.graph.vacua()


def including(target: Target, vacua: Vacua | None, spectra: Array) -> Vacua | None:
    """The same vacua, or more if these spectra lie in others."""
    graph = MinimaGraph(target, target.N, vacua.even if vacua else target.even)
    if vacua:
        remoteness = distances(spectra, vacua.centres, vacua.even).min(1)
        spectra = spectra[np.argsort(-remoteness, kind="stable")]
    spectra = spectra[:_QUENCHES]
    if vacua:
        points, half_log_det = minimise(graph.gas, torch.from_numpy(spectra))
        points = points[half_log_det.isfinite()]
        pairs = zip(points.numpy(), graph.widths(points), strict=True)
        if all(match(*pair, vacua.centres, vacua.even) is not None for pair in pairs):
            return vacua
        graph.add(vacua.centres)
    graph.add(spectra)
    list(graph.climb())
    return graph.vacua()
