"""Chains of eigenvalues alone, which is all that a trace action sees."""

import copy
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchmmc.chains.base import Chains
from torchmmc.chains.compiled import eigenvalue_kernel, rule_arrays
from torchmmc.chains.many_steps import ManySteps, many_steps
from torchmmc.chains.proposals import EigenvalueMove, Outcome, metropolis
from torchmmc.chains.spectrum import Spectrum, attempt, mirrored
from torchmmc.chains.trajectory import Dynamics, System, Trajectory
from torchmmc.data import Array
from torchmmc.hermitian import compose, eigvalsh, random_unitary
from torchmmc.kernels import jit_eigenvalues
from torchmmc.kernels.masses import HessianMass, frames_of
from torchmmc.kernels.repulsion import log_repulsion
from torchmmc.kernels.traces import power_sums
from torchmmc.randomness import integers
from torchmmc.saving import from_tree, to_tree
from torchmmc.targets.general import Target


class EigenvalueChains(Chains):
    """Between moves the eigenvalues are ascending. HMC needs a `HessianMass`.

    Where there are walls, HMC moves in their free coordinates, which that mass must be in too.
    """

    holds_matrices = False
    spectrum: Spectrum

    def __init__(self, target: Target, start: Tensor) -> None:
        """`start` holds matrices, or their ascending eigenvalues."""
        assert target.spectral
        self.target, self.spectral = target, target.spectral
        self.landscape, self.walls = self.spectral.landscape, self.spectral.potential.walls
        self._place(eigvalsh(start).flatten(1) if start.ndim > 2 else start)

    def at(self, spectrum: Spectrum) -> Self:
        other = copy.copy(self)
        other.spectrum = spectrum
        return other

    def __len__(self) -> int:
        return len(self.spectrum.action)

    def position(self) -> Tensor:
        return self.walls.free(self.spectrum.eigenvalues)

    def energy(self) -> Tensor:
        energy = self.spectrum.free_energy
        return energy + self.walls.barrier(self.spectrum.eigenvalues) if self.walls else energy

    def system(self, position: Tensor, dynamics: Dynamics) -> System:
        energy, gradient = self.spectral.free_energy, self.spectral.free_energy_gradient
        if self.walls:
            energy, gradient = self.spectral.walled_energy, self.spectral.walled_gradient
        mass, integrator = HessianMass(frames_of(dynamics.mass), position), dynamics.integrator
        return System(energy, gradient, mass, integrator, eigenvalue_kernel(self.spectral, mass))

    def compiled(self) -> bool:
        return self.spectral.slopes is not None

    def trajectory(
        self, dynamics: Dynamics, step_size: Tensor, steps: int, generator: torch.Generator
    ) -> Trajectory:
        """Where it can be, all is compiled but the action and the accept test."""
        if not (slopes := self.spectral.slopes):
            return super().trajectory(dynamics, step_size, steps, generator)
        end = self.position().clone()
        jit_eigenvalues.seed(integers(generator, 2**32, (1,)).numpy()[0])
        frames = frames_of(dynamics.mass).arrays(self.spectral.force_dtype)
        rule = rule_arrays(dynamics.integrator, step_size, steps)
        rows = jit_eigenvalues.trajectories(end.numpy(), dynamics.mirror, frames, rule, slopes)
        kinetic, barred, repulsion = map(torch.from_numpy, rows[:3])
        energy = self.spectral.of_traces(torch.from_numpy(rows[3:].T)) - repulsion
        error = energy - self.energy() + kinetic
        outcome = metropolis("hmc", self.position(), end, barred - error, energy, generator)
        return Trajectory(outcome, energy, error, kinetic, repulsion)

    def many_steps(
        self, dynamics: Dynamics, step_size: float, steps: Sequence[int], seeds: Sequence[int]
    ) -> ManySteps | None:
        if not self.compiled():
            return None
        made = many_steps(self.spectral, self.spectrum, dynamics, step_size, steps, seeds)
        self.spectrum = Spectrum(*(v[-len(self) :].clone() for v in vars(made.visited).values()))
        return made

    def follow(self, trajectory: Trajectory) -> None:
        end, known = self.walls.confined(trajectory.outcome.proposed), trajectory.repulsion
        repulsion = log_repulsion(end) if known is None else known
        action = self.landscape.action(end) if self.walls else trajectory.energy + repulsion
        new = Spectrum(end, action, repulsion)
        self.spectrum = self.spectrum.updated(new, trajectory.outcome)

    def move_eigenvalues(
        self, moves: Sequence[EigenvalueMove], index: int, generator: torch.Generator
    ) -> list[Outcome]:
        new, outcomes = attempt(moves, self.spectrum, self.landscape, generator)
        self.spectrum = Spectrum(new.eigenvalues.sort(1).values, new.action, new.repulsion)
        return outcomes

    def mirrored(self, position: Tensor) -> Tensor:
        return mirrored(position)

    def eigenvalues(self) -> Tensor:
        return self.spectrum.eigenvalues.unsqueeze(1)

    def action_and_repulsion(self) -> tuple[Tensor, Tensor]:
        action = self.spectrum.action
        if self.target.traceless is not None:
            action = action - self.spectrum.eigenvalues.sum(1) ** 2 / 2
        return action, self.spectrum.repulsion

    def matrices(self, generator: torch.Generator) -> Tensor:
        """Under a trace action the eigenvectors are Haar-distributed, so fresh ones are exact."""
        eigenvalues = self.spectrum.eigenvalues
        phi = compose(eigenvalues, random_unitary(generator, (*eigenvalues.shape, self.target.N)))
        return self.target.physical(phi.view(-1, *self.target.shape))

    def features(self, position: Tensor) -> Tensor:
        eigenvalues = self.walls.confined(position)
        _, t1, t2, _, t4 = power_sums(eigenvalues, 4).unbind(1)
        return torch.stack([self.landscape.action(eigenvalues), t1, t2, t4], 1)

    def relocate(self, eigenvalues: Tensor, generator: torch.Generator) -> None:
        self._place(eigenvalues)

    def _place(self, eigenvalues: Tensor) -> None:
        self.spectrum = Spectrum.on(self.landscape, eigenvalues.contiguous())

    def state(self) -> dict[str, Array]:
        return dict(to_tree(self.spectrum))

    def restore(self, state: dict[str, Tensor]) -> None:
        self.spectrum = from_tree(Spectrum, state)
