"""Chains of matrices on a thermal circle, with the angles of their holonomy."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchmmc.backends.compilation import Compilation
from torchmmc.backends.system import Dynamics, System, Trajectory
from torchmmc.chains.chains import CONFIRMED, Chains
from torchmmc.chains.many_steps import ManySteps, Plan
from torchmmc.chains.mechanics_steps import compiled_steps
from torchmmc.chains.proposals import (
    EigenvalueMove,
    Move,
    Outcome,
    checked_proposal,
    hermitian_proposal,
    metropolis,
)
from torchmmc.data import Array
from torchmmc.hermitian import dot, pack, trace, unpack
from torchmmc.machine import CPU
from torchmmc.randomness import uniform
from torchmmc.spaces.circle_observables import Field, field_observables
from torchmmc.spaces.spectra import spectra
from torchmmc.spaces.time_lattice import modes_of
from torchmmc.spaces.whitening import Projected, WhitenedSystem, Whitening
from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.targets.target import Target


class MechanicsChains(Chains):
    """They are in double precision, and move in the coordinates of `spaces/whitening.py`."""

    holds_matrices = True
    target: MechanicsTarget

    def __init__(self, target: Target, phi: Tensor) -> None:
        assert isinstance(target, MechanicsTarget)
        self.target, self.lattice = target, target.lattice
        masses = target.identity.new_full((len(phi), 2, target.count), self.lattice.temperature**2)
        self.field = self._field_at(phi, Whitening(self.lattice, target.angles(phi), masses))

    def _field_at(self, phi: Tensor, whitening: Whitening) -> Field:
        """Angles that coincide, or are spread beyond 2π, are replaced."""
        target, packed = self.target, pack(phi.to(torch.complex128))
        modes, angles = (
            self.target.sites.remove_traces(modes_of(target.shown(packed))),
            target.angles(phi),
        )
        angles = angles.where(_are_apart(angles)[:, None], target.spread_angles(0.5))
        return Field.of(
            modes, replace(whitening, angles=angles), target.potential(modes)
        ).ascending()

    def place(self, phi: Tensor) -> None:
        self.field = self._field_at(phi, self.field.whitening)

    def set_masses(self, masses: Tensor) -> None:
        self.field = replace(self.field, whitening=replace(self.field.whitening, masses=masses))

    def __len__(self) -> int:
        return len(self.field.potential)

    def position(self) -> Tensor:
        return self.target.stacked(self.field.packed, self.field.angles)

    def coordinates(self) -> Tensor:
        return self.field.modes / self.field.whitening.scales

    def energy(self) -> Tensor:
        return self.field.kinetic + self.field.potential

    def system(self, position: Tensor, dynamics: Dynamics) -> System:
        own = self.field.whitening
        parts = own.stiffness, own.scales, own.mass_terms[:, 1:]
        stiffness, scales, mass_terms = (part[: len(position)] for part in parts)

        def energy(whitened: Tensor) -> Tensor:
            modes = scales * whitened
            return dot(stiffness * modes, modes) / 2 + self.target.potential(modes)

        def remainder(whitened: Tensor) -> Tensor:
            modes = scales * whitened
            return (
                self.target.potential_gradient(modes)
                .addcmul_(mass_terms, modes, value=-1)
                .mul_(scales)
            )

        mass = Projected(self.target.sites.remove_traces)
        curvatures = (stiffness + mass_terms) * scales.square()
        return WhitenedSystem(energy, remainder, mass, dynamics.integrator, None, curvatures)

    def follow(self, trajectory: Trajectory) -> None:
        whitening = self.field.whitening
        end = Field.of(whitening.scales * trajectory.outcome.proposed, whitening, trajectory.energy)
        end = replace(end, potential=trajectory.energy - end.kinetic)
        self.field = self.field.updated(end, trajectory.outcome)

    def features(self, position: Tensor) -> Tensor:
        own, count = self.field.whitening, min(len(self), len(position))
        modes = own.scales[:count] * position.unflatten(0, (-1, count))
        kinetic = (modes.square() * own.stiffness[:count]).flatten(2).sum(2).flatten() / 2
        modes = modes.flatten(0, 1)
        potential, t1 = self.target.potential(modes), trace(modes[:, 0]).sum(1)
        return torch.stack([kinetic + potential, t1, dot(modes, modes), potential], 1)

    @property
    def compilation(self) -> Compilation:
        return self.target.compilation

    @property
    def makes_many_steps(self) -> bool:
        return super().makes_many_steps and self.target.sites.in_lanes

    def many_steps(self, plan: Plan) -> ManySteps[Self]:
        visited, records, others = compiled_steps(self.target, self.field, plan)
        length = len(plan.lengths)
        last = visited.part(torch.arange(length - 1, len(self) * length, length, device=CPU))
        self.field = replace(last, whitening=replace(self.field.whitening, angles=last.angles))
        return ManySteps(self._other(visited), records, others)

    def _other(self, field: Field) -> Self:
        other = copy.copy(self)
        other.field = field
        return other

    def part(self, rows: Tensor) -> Self:
        return self._other(self.field.part(rows))

    def confirm_compiled(self) -> None:
        self.compilation.confirm(self.field.packed[:CONFIRMED, 0], forces=True)

    def attempt(
        self, name: str, new: Field, log_hastings: Tensor, generator: torch.Generator
    ) -> Outcome:
        """The accept test of any proposal."""
        old, action = self.field, new.action
        log_ratio = old.action - action + log_hastings
        outcome = metropolis(name, old.angles, new.angles, log_ratio, action, generator)
        self.field = old.updated(new, outcome)
        return outcome

    def move_matrices(self, move: Move, generator: torch.Generator) -> Outcome:
        """At fixed angles. What the move does to a trace that the model lacks is dropped."""
        phi, log_hastings = hermitian_proposal(move, unpack(self.field.packed), generator)
        modes = self.target.sites.remove_traces(modes_of(pack(phi)))
        new = Field.of(modes, self.field.whitening, self.target.potential(modes))
        return self.attempt(move.name, new, log_hastings, generator)

    def move_eigenvalues(
        self, moves: Sequence[EigenvalueMove], index: int, generator: torch.Generator
    ) -> list[Outcome]:
        """Those of the holonomy, at fixed matrices. Their mean is drawn anew between ±π."""
        outcomes = []
        for move in moves:
            old = self.field.angles - self.field.angles.mean(1, keepdim=True)
            old = old + math.pi * (2 * uniform(generator, (len(old), 1)) - 1)
            angles, log_hastings = checked_proposal(move, old, move.propose(old.clone(), generator))
            inside = _are_apart(angles) & (angles.mean(1).abs() < math.pi)
            new = self.field.with_angles(angles.where(inside[:, None], old)).ascending()
            log_hastings = torch.where(inside, log_hastings, -math.inf)
            outcomes.append(self.attempt(move.name, new, log_hastings, generator))
        return outcomes

    def matrices(self, generator: torch.Generator) -> Tensor:
        return unpack(self.position())

    def eigenvalues(self) -> Tensor:
        """Of the first site."""
        return spectra(unpack(self.field.first_site))

    def action_and_repulsion(self) -> tuple[Tensor, Tensor]:
        """The repulsion of the angles is a part of S."""
        return self.field.action, torch.zeros_like(self.field.potential)

    def observables(self) -> dict[str, Tensor]:
        return field_observables(self.target, self.field) | {"eigenvalues": self.eigenvalues()}

    def state(self) -> dict[str, Array]:
        """`phi` can start another run. The modes let this one go on bit for bit."""
        field = self.field
        parts = {"phi": unpack(self.position()), "modes": field.modes, "potential": field.potential}
        parts["kinetic"] = field.kinetic
        return {name: part.cpu().numpy() for name, part in parts.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        whitening = replace(self.field.whitening, angles=self.target.angles(state["phi"]))
        self.field = Field(state["modes"], whitening, state["potential"], state["kinetic"])


def _are_apart(angles: Tensor) -> Tensor:
    ascending = angles.sort(1).values
    return (ascending.diff(dim=1) > 0).all(1) & (ascending[:, -1] - ascending[:, 0] < 2 * math.pi)
