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
from torchmmc.vacua.minima.graph import MinimaGraph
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
        self.graph = MinimaGraph(target, min(target.N, _COARSE_POINTS))
        self._rounds = self._climb()

    def step(self, chance: float, generator: torch.Generator) -> str:
        self.steps += 1
        self.finished = next(self._rounds, None) is None
        return "minimising"

    def _climb(self) -> Iterator[int]:
        n, gas = self.target.N, self.graph.gas
        self.graph.add(starts.scattered(gas, _STARTS_PER_DEGREE * gas.potential.degree))
        if not self.graph.found and isinstance(gas, SymmetricGas):  # it may forbid equal values
            self.graph = MinimaGraph(self.target, n)
            self.graph.add(starts.scattered(self.graph.gas, _STARTS_PER_DEGREE))
        if self.graph.gas.n < n:
            yield from self.graph.climb(margin=0, rounds=_COARSE_ROUNDS)
            peaks, self.graph = self.graph.peaks()[:_PHASES_REFINED], MinimaGraph(self.target, n)
            if peaks:
                self.graph.add(np.array([starts.refined(peak, n) for peak in peaks]))
        yield from self.graph.climb()

    def result(self) -> Vacua | None:
        return self.graph.vacua()


def including(target: Target, vacua: Vacua | None, spectra: Array) -> Vacua | None:
    """The same vacua, or more if these spectra lie in others."""
    graph = MinimaGraph(target, target.N)
    if vacua:
        remoteness = distances(spectra, vacua.centres, vacua.even).min(1)
        spectra = spectra[np.argsort(-remoteness, kind="stable")]
    graph.add(spectra[:_QUENCHES])
    if vacua:
        reached = found.free_energies if (found := graph.vacua()) else ()
        tolerances = 1e-11, 1e-5 / target.N**2
        if all(np.isclose(vacua.free_energies, a, *tolerances).any() for a in reached):
            return vacua
        graph.add(vacua.centres)
    list(graph.climb())
    return graph.vacua()
