"""The search for the vacua of an action that sees only the eigenvalues.

Minima are first sought from scattered starts with a few dozen points that stand for the N
eigenvalues. The peak of each phase found there is refined to N eigenvalues, and then climbs:
one eigenvalue at a time changes its cut for as long as the one-loop weight grows. The particles
of an audit are further starts.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.errors import InputError
from torchmmc.hermitian import eigvalsh
from torchmmc.machine import CPU
from torchmmc.spaces.well import Well
from torchmmc.targets.target import Target
from torchmmc.vacua.audit import audit
from torchmmc.vacua.audit.space import Space
from torchmmc.vacua.barriers import NO_WELL, far_out, find_well
from torchmmc.vacua.distances import distances
from torchmmc.vacua.minima import starts
from torchmmc.vacua.minima.descent import minimise
from torchmmc.vacua.minima.graph import RELEVANT, MinimaGraph
from torchmmc.vacua.minima.log_gas import SymmetricGas
from torchmmc.vacua.minima.matching import match
from torchmmc.vacua.search import Search
from torchmmc.vacua.vacua import RARE, Vacua

_COARSE_POINTS, _COARSE_ROUNDS = 32, 24
_STARTS_PER_DEGREE = 16
_PHASES_REFINED = 8
_QUENCHES = 8


class MinimaSearch(Search):
    """It saves nothing, since it soon repeats its steps.

    Args:
        audit_steps: the `search_steps` that an audit may cost. With none, the search only
            describes a run, and so refuses no action.
        carried: the vacua of nearby actions. They are further starts, and stand in for an audit.
        between: whether the action lies between those, which then replace all other starts.
    """

    def __init__(
        self, target: Target, audit_steps: int, carried: Sequence[Vacua] = (), between: bool = False
    ) -> None:
        self.between = between
        self.target, self.audit_steps, self.carried = target.on_cpu, audit_steps, carried
        self.steps, self.finished = 0, False
        self.record: dict[str, Any] = {"audit": audit.SKIPPED}
        self.well: Well | None = None
        self._begin(target.even)
        self._generator, self._tasks = torch.Generator(CPU), self._search()

    def _begin(self, even: bool) -> None:
        self.graph = self.coarse = MinimaGraph(self.target, self.target.N, even)
        if self.target.N > _COARSE_POINTS:
            self.coarse = MinimaGraph(self.target, _COARSE_POINTS, even)
        self._refined: list[starts.Cuts] = []

    def step(self, chance: float, generator: torch.Generator) -> str:
        self._generator.manual_seed(int(chance * 2**32))
        self.steps += 1
        task = next(self._tasks, None)
        self.finished = task is None
        return task or "minimising"

    def _search(self) -> Iterator[str]:
        gas, probe = self.coarse.gas, eigvalsh(self.target.finite_probes[0]).view(1, -1)
        for near in self.carried:
            peaks = near.centres[[*map(near.peak, np.unique(near.phases)[:_PHASES_REFINED])]]
            self.graph.add(np.vstack([peaks, -peaks]) if near.even > self.graph.even else peaks)
        yield from ("minimising" for _ in self.graph.climb())
        if not (self.between and self.graph.found) or self.graph.uneven:
            scattered = starts.scattered(gas, _STARTS_PER_DEGREE * gas.potential.degree)
            yield from self._explore(np.vstack([scattered, self._thinned(probe)]), sparing=False)
        if not self.graph.found and self.coarse is not self.graph and isinstance(gas, SymmetricGas):
            self.coarse = self.graph  # it may forbid equal values
            yield from self._explore(starts.scattered(self.graph.gas, _STARTS_PER_DEGREE), False)
        vacua = self.graph.vacua()
        self.record |= far_out(self.target, vacua.centres[0] if vacua else probe[0].numpy())
        if not vacua and self.record["falls"] and self.audit_steps:
            raise InputError(NO_WELL)
        for minimum in vacua.centres[:1] if vacua else ():
            held = gas.walls.hold_at(gas.potential.of_eigenvalues, torch.from_numpy(minimum))
            self.record |= {} if held else {"moving_walls": True}
        self._find_well()
        audited = vacua and self.audit_steps and not (self.record["flat"] or self.carried)
        for _ in range(audit.MOST_AUDITS if audited else 0):
            if not (yield from self._audit()):
                break

    def _thinned(self, spectra: Tensor) -> Array:
        ranks = (np.arange(self.coarse.gas.n) + 0.5) * self.target.N / self.coarse.gas.n
        return np.sort(spectra.numpy())[:, ranks.astype(int)]

    def _explore(self, spectra: Array, sparing: bool) -> Iterator[str]:
        """From starts of the coarse graph."""
        self.coarse.add(spectra, sparing)
        if self.coarse is not self.graph:
            yield from ("minimising" for _ in self.coarse.climb(margin=0, rounds=_COARSE_ROUNDS))
            peaks = self.coarse.peaks()[:_PHASES_REFINED]
            if new := [peak for peak in peaks if not any(peak is old for old in self._refined)]:
                self.graph.add(np.array([x for peak in new for x in peak.refined(self.target.N)]))
                self._refined += new
        yield from ("minimising" for _ in self.graph.climb())
        if self.graph.uneven or self.coarse.uneven:
            found = self.coarse.minima
            self._begin(even=False)
            yield from self._explore(np.vstack([spectra, found, -found]), sparing=False)

    def _find_well(self) -> None:
        if self.record["falls"] and (vacua := self.graph.vacua()):
            minima = vacua.centres[vacua.notable(-RELEVANT)]
            images = [[x, -x[::-1]] if vacua.even else [x] for x in minima]
            self.well = find_well(self.target, [x for own in images for x in own])

    def _audit(self) -> Generator[str, None, bool]:
        """It returns whether another one is due."""
        space, walls = Space.of_eigenvalues(self.target, self.well), self.graph.gas.walls
        before = self.graph.vacua()
        assert before
        points = walls.free(torch.from_numpy(before.centres[before.notable()]))
        annealing = audit.begin(space, points, self.audit_steps, self._generator)
        if isinstance(annealing, int):
            self.record["audit_needs"] = annealing
            return False
        while not audit.advance(annealing, space, self._generator):
            yield "auditing"

        known, ends = self.graph.log_z(), walls.confined(annealing.position[::8]).sort(1).values
        self.graph.check_mirror(ends)
        seeds = torch.cat([walls.confined(annealing.seeds), ends])
        yield from self._explore(self._thinned(seeds), sparing=True)
        excess = (
            audit.excess(annealing.estimate(), self.graph.log_z()) if annealing.beta == 1 else 0
        )
        if excess > 0:  # a few points cannot stand for every spectrum
            self.graph.add(ends[:: len(ends) // _QUENCHES].numpy())
            yield from ("minimising" for _ in self.graph.climb())
            excess = audit.excess(annealing.estimate(), self.graph.log_z())
        self._find_well()
        more = self.graph.log_z()[0] > known[0] + 1e-3
        self.record |= audit.verdict(self.record, annealing.beta == 1, more)
        self.record["audit_excess"] = float(max(excess, 0))
        return more or excess > 0

    def result(self) -> Vacua | None:
        vacua = self.graph.vacua()
        return vacua and replace(vacua, search=vacua.search | self.record, well=self.well)


def including(target: Target, vacua: Vacua | None, spectra: Array, late: bool) -> Vacua | None:
    """The same vacua, or more if these spectra lie in others. `late` is after warm-up."""
    graph = MinimaGraph(target, target.N, vacua.even if vacua else target.even)
    graph.check_mirror(torch.from_numpy(spectra))
    if vacua:
        remoteness = distances(spectra, vacua.centres, vacua.even).min(1)
        spectra = spectra[np.argsort(-remoteness, kind="stable")]
    spectra = spectra[:_QUENCHES]
    if vacua and graph.uneven:
        graph = MinimaGraph(target, target.N, even=False)
        graph.add(-vacua.centres)
    elif vacua:
        points, half_log_det = minimise(graph.gas, torch.from_numpy(spectra))
        points = points[half_log_det.isfinite()]
        pairs = zip(points.numpy(), graph.widths(points), strict=True)
        if all(match(*pair, vacua.centres, vacua.even) is not None for pair in pairs):
            return vacua
    if vacua:
        graph.add(vacua.centres)
    known = graph.log_z()[0] if graph.found else -np.inf
    graph.add(spectra)
    list(graph.climb())
    if not (vacua and (found := graph.vacua())):
        return graph.vacua()
    strayed = late and graph.log_z()[0] > known + np.exp(RARE)
    record = vacua.search | found.search | ({"strayed": True} if strayed else {})
    return replace(found, search=record, well=vacua.well)
