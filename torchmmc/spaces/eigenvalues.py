"""Chains of eigenvalues alone, which is all that a trace action sees."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.compilation import Compilation
from torchmmc.backends.cpu import kernel, run_steps
from torchmmc.backends.kernels import eigenvalues as jit_eigenvalues
from torchmmc.backends.kernels.eigenvalues import JUMPED, REPULSION
from torchmmc.backends.kernels.hmc import HELD
from torchmmc.backends.masses import HessianMass, frames_of
from torchmmc.backends.system import Dynamics, System, Trajectory
from torchmmc.chains.chains import Chains
from torchmmc.chains.confinement import nearness
from torchmmc.chains.many_steps import ManySteps, Plan
from torchmmc.chains.proposals import EigenvalueMove, Outcome
from torchmmc.chains.spectrum import Spectrum, attempt, mirrored
from torchmmc.data import Array
from torchmmc.hermitian import eigvalsh
from torchmmc.saving import from_tree, to_tree
from torchmmc.spaces.repulsion import log_repulsion
from torchmmc.spaces.spectra import with_spectra
from torchmmc.spaces.traces import power_sums
from torchmmc.targets.target import Target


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

    def _other(self, spectrum: Spectrum) -> Self:
        other = copy.copy(self)
        other.spectrum = spectrum
        return other

    def part(self, rows: Tensor) -> Self:
        return self._other(Spectrum(*(each[rows] for each in vars(self.spectrum).values())))

    def __len__(self) -> int:
        return len(self.spectrum.action)

    def position(self) -> Tensor:
        return self.walls.free(self.spectrum.eigenvalues)

    def energy(self) -> Tensor:
        energy = self.spectrum.free_energy
        return energy + self.walls.barrier(self.spectrum.eigenvalues) if self.walls else energy

    def system(self, position: Tensor, dynamics: Dynamics) -> System:
        mass = HessianMass(frames_of(dynamics.mass), position)
        compiled = kernel(self.compilation.compiled, mass)
        return System(*self.spectral.dynamics, mass, dynamics.integrator, compiled)

    @property
    def compilation(self) -> Compilation:
        return self.target.spectral_compilation

    @property
    def makes_many_steps(self) -> bool:
        return not self.walls and super().makes_many_steps

    def many_steps(self, plan: Plan) -> ManySteps[Self]:
        frames, compiled = frames_of(plan.dynamics.mass), self.compilation.compiled
        assert compiled
        whitening = frames.operator(-0.5 if plan.jumps is None else 0.5, np.float64)
        log_chances = np.zeros((0, 0)) if plan.jumps is None else plan.jumps.numpy()
        more = (
            frames.minima.contiguous().numpy(),
            (whitening, frames.log_determinants.numpy(), log_chances),
        )
        start = self.spectrum.eigenvalues.contiguous().numpy()
        visited, records, doubtful = run_steps(
            jit_eigenvalues.many_steps, compiled, plan, start, JUMPED + 1, *more
        )
        energies, repulsions = (torch.from_numpy(records[..., k]) for k in (HELD, REPULSION))
        self.compilation.confirm(doubtful)
        states = visited, energies + repulsions, repulsions
        self.spectrum = Spectrum(*(each[:, -1].clone() for each in states))
        others = {} if plan.jumps is None else {"jump": records[..., JUMPED] > 0}
        return ManySteps(
            self._other(Spectrum(*(each.flatten(0, 1) for each in states))), records, others
        )

    def follow(self, trajectory: Trajectory) -> None:
        end = self.walls.confined(trajectory.outcome.proposed)
        repulsion = log_repulsion(end)
        action = self.landscape.action(end) if self.walls else trajectory.energy + repulsion
        self.spectrum = self.spectrum.updated(Spectrum(end, action, repulsion), trajectory.outcome)

    def move_eigenvalues(
        self, moves: Sequence[EigenvalueMove], index: int, generator: torch.Generator
    ) -> list[Outcome]:
        inside = (lambda x: nearness(well, x) < 1) if (well := self.well) else None
        new, outcomes = attempt(moves, self.spectrum, self.landscape, generator, inside)
        self.spectrum = Spectrum(new.eigenvalues.sort(1).values, new.action, new.repulsion)
        return outcomes

    def nearness(self, position: Tensor) -> Tensor:
        assert self.well
        return nearness(self.well, self.walls.confined(position))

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
        phi = with_spectra(self.spectrum.eigenvalues, generator)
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
