"""A batch of chains in any space, and all that a sampler may do to it."""

import copy
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchmmc.backends.eager import EAGER
from torchmmc.backends.integrators import INTEGRATORS, Integrator
from torchmmc.backends.masses import Mass
from torchmmc.backends.metropolis import Outcome, metropolis
from torchmmc.backends.system import Backend, Doubts, Plan, Steps, System
from torchmmc.chains.proposals import EigenvalueMove, Move, checked_proposal, matrix_proposal
from torchmmc.data import Array
from torchmmc.saving import to_tree
from torchmmc.spaces.landscape import Spectrum
from torchmmc.spaces.state import State
from torchmmc.spaces.well import Well
from torchmmc.targets.target import Target

_CHECKED_POINTS = 8  # at which a compiled force is compared with torch's
_CHECK_INTERVAL = 16  # the least number of steps between two such checks of the energy


class Chains:
    """A batch of Markov chains of one target.

    Every change of the `state` goes through an accept test, but for `place` and `relocate`.

    Attributes:
        well: what the chains must not leave, if the action has no bottom.
        softening: that of the fermions' force which trajectories follow, or else zero.
    """

    def __init__(self, target: Target, points: Tensor, well: Well | None = None) -> None:
        self.target, self.space, self.terms, self.well = target, target.space, target.site, well
        self.state: Any = self.space.state_at(self.terms, points)
        self._doubts: Doubts | None = None
        self.softening, self._steering = 0.0, dict[str, Any]()

    def __len__(self) -> int:
        return len(self.state.energy)

    def in_state(self, state: State) -> Self:
        """Other chains of the same target."""
        other = copy.copy(self)
        other.state, other._doubts = state, None
        return other

    def part(self, rows: Tensor | slice) -> Self:
        return self.in_state(self.state.rows(rows))

    def points(self) -> Tensor:
        return self.space.points(self.state)

    def place(self, points: Tensor) -> None:
        """Restart the chains from these points."""
        self.state = self.space.state_at(self.terms, points, self.state)

    def relocate(self, eigenvalues: Tensor, generator: torch.Generator) -> None:
        """Restart the chains from these eigenvalues (chains, N), if the action sees no more."""
        parts = self.space.decomposed(self.terms, self.state, 0, False, generator)
        self.state = parts.composed(Spectrum.on(parts.landscape, eigenvalues.contiguous()))

    def system(self, mass: Mass, integrator: Integrator) -> System:
        system = self.space.system(self.terms, self.state, mass, integrator)
        return replace(system, **self._steering) if self.softening else system

    def soften(self, size: float) -> None:
        """Steer trajectories by the force of a softened target. The energy stays as it is."""
        if size and size != self.softening:
            soft, backend = self.terms.softened(size), cast(Backend, EAGER)
            if (own := self.terms.compiled) and (other := soft.compiled):
                backend = replace(other, value=own.value)
            self.softening, self._steering = size, {"gradient": soft.steering, "backend": backend}

    @property
    def backend(self) -> Backend:
        return self.system(self.space.motion(), INTEGRATORS["leapfrog"]).backend

    @property
    def makes_many_steps(self) -> bool:
        return self.well is None and self.backend.joins and self.space.joins_moves

    def advance(self, plan: Plan, generator: torch.Generator) -> tuple[Steps, Self]:
        """Steps of HMC, each followed by the plan's further moves; and the states that they visit.

        There may be several only if the chains make many steps. Otherwise torch makes those moves.
        """
        old, backend = self.state, plan.system.backend
        joined = backend.joins and self.well is None and self.space.joins_moves
        if backend.joins and self._doubts is None:
            refused = old.coordinates.double().clone(memory_format=torch.contiguous_format)
            self._doubts = Doubts(refused, torch.zeros_like(old.energy))
        own = replace(plan, tables=plan.tables if joined else (), doubts=self._doubts)
        steps = backend.steps(own, old.coordinates, old.energy, old.part, generator)
        self.state = visited = self.space.visited(old, steps)
        if steps.length > 1:
            last = torch.arange(steps.length - 1, len(self), steps.length, device=self.space.device)
            self.state = visited.rows(last)
        if self._doubts:
            self._confirm_energy(self._doubts, steps)
        if self.well:
            inside = self.nearness(replace(old, coordinates=steps.hmc.proposed)) < 1
            steps.outcomes[0] = steps.hmc.confined(inside, ~(steps.end > old.energy))
            self.state = old.updated(self.state, steps.hmc)
        for move in () if joined else plan.tables:
            steps.outcomes.extend(move.attempt(self, plan.first, generator))
        return steps, self.in_state(visited if joined else self.state)

    def _confirm_energy(self, doubts: Doubts, steps: Steps) -> None:
        """Check the compiled energy at the present, extreme and most refused points."""
        doubts.steps += steps.length
        if doubts.steps < _CHECK_INTERVAL:
            return
        extremes = steps.visited[[int(steps.energy.argmin()), int(steps.energy.argmax())]]
        refused = doubts.refused[doubts.worst.argsort()[-2:]]
        points = self.space.at_sites(torch.cat([extremes.double(), refused]), every=True)
        now = self.space.at_sites(self.state.coordinates[: 4 * _CHECKED_POINTS], every=False)
        self.terms.compilation.confirm(torch.cat([now.double(), points]))
        doubts.steps, doubts.worst[:] = 0, 0

    def confirm_force(self) -> None:
        """Check the compiled force where the chains are."""
        points = self.space.at_sites(self.state.coordinates[:_CHECKED_POINTS], every=False)
        self.terms.compilation.confirm(points, forces=True)

    def nearness(self, state: State | None = None) -> Tensor:
        """How near each chain is to the walls of the `well`: 1 there, and less inside."""
        assert self.well
        return self.space.nearness(self.well, self.space.points(state or self.state))

    def attempt(
        self, name: str, new: State, log_hastings: Tensor, generator: torch.Generator
    ) -> Outcome:
        """The accept test of any proposal."""
        old, cost = self.state, new.cost
        log_ratio = old.cost - cost + log_hastings
        outcome = metropolis(name, old.coordinates, new.coordinates, log_ratio, cost, generator)
        outcome = outcome.confined(self.nearness(new) < 1) if self.well else outcome
        self.state = old.updated(new, outcome)
        return outcome

    def move_matrices(self, move: Move, generator: torch.Generator) -> Outcome:
        space = self.space
        phi, log_hastings = matrix_proposal(
            move, space, space.shown(space.unpack(self.points())), generator
        )
        new = space.with_matrices(self.terms, self.state, phi)
        return self.attempt(move.name, new, log_hastings, generator)

    def move_eigenvalues(
        self, moves: Sequence[EigenvalueMove], index: int, generator: torch.Generator
    ) -> list[Outcome]:
        """Attempt each move in turn on the eigenvalues of matrix `index`, after one `eigh`."""
        keeps_vectors = any(move._keeps_vectors for move in moves)
        parts = self.space.decomposed(self.terms, self.state, index, keeps_vectors, generator)
        old, outcomes = parts.spectrum, list[Outcome]()
        for move in moves:
            result = move._propose_on(parts.landscape, old.eigenvalues.clone(), generator)
            proposed, log_hastings = checked_proposal(move, old.eigenvalues, result)
            new = Spectrum.on(parts.landscape, proposed)
            test = old.free_energy - new.free_energy + log_hastings, new.free_energy
            outcome = metropolis(move.name, old.eigenvalues, proposed, *test, generator)
            if self.well:
                outcome = outcome.confined(parts.nearness(self.well, proposed) < 1)
            old, outcomes = old.updated(new, outcome), [*outcomes, outcome]
        self.state = parts.composed(old)
        return outcomes

    def eigenvalues(self) -> Tensor:
        """The ascending eigenvalues (chains, M, N)."""
        return self.space.eigenvalues(self.state)

    def action(self) -> Tensor:
        return self.space.action(self.state)

    def observables(self, with_fermions: bool = False) -> dict[str, Tensor]:
        """The observables that every model in this space has.

        The share of fermions in time takes a solve, which far from the draws may hardly end.
        """
        row, fermions = self.space.observables(self.terms, self.state), self.target.time_fermions
        return fermions.measured(row, self.state) if fermions and with_fermions else row

    def matrices(self, generator: torch.Generator) -> Tensor:
        """The matrices that a user's observable sees."""
        return self.space.matrices(self.state, generator)

    def saved(self) -> dict[str, Array]:
        start = {name: x.cpu().numpy() for name, x in self.space.saved(self.state).items()}
        return start | to_tree(self.state)

    def restore(self, saved: dict[str, Array]) -> None:
        """Take up a saved state.

        What an older checkpoint lacks stays as it is, for chains that began at its matrices.
        """
        names = {f.metadata.get("stored"): f.name for f in fields(self.state)}
        known = {
            names[k]: torch.tensor(v, device=self.space.device)
            for k, v in saved.items()
            if k in names
        }
        self.state = replace(self.state, spectra=None, **known)
