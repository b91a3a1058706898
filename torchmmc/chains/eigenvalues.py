"""Chains of eigenvalues alone, which is all that a trace action sees."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmmc.chains.base import Chains, attempt_all, mirror_outcome
from torchmmc.chains.integrators import Integrator
from torchmmc.chains.proposals import EigenvalueMove, Outcome
from torchmmc.chains.spectrum import Spectrum, mirrored
from torchmmc.chains.trajectory import System, Trajectory
from torchmmc.hermitian import compose, eigvalsh, random_unitary
from torchmmc.kernels.masses import HessianMass, Mass
from torchmmc.kernels.traces import power_sums
from torchmmc.targets.general import Target


class EigenvalueChains(Chains):
    """Between moves the eigenvalues are ascending. HMC needs `frames` to be set."""

    holds_matrices = False
    spectrum: Spectrum

    def __init__(self, target: Target, start: Tensor) -> None:
        """`start` holds matrices, or their ascending eigenvalues."""
        assert target.spectral
        self.target, self.spectral = target, target.spectral
        self.landscape = self.spectral.landscape
        self._place(eigvalsh(start) if start.ndim > 2 else start)

    def position(self) -> Tensor:
        return self.spectrum.eigenvalues

    def energy(self) -> Tensor:
        return self.spectrum.free_energy

    def system(self, position: Tensor, mass: Mass, integrator: Integrator) -> System:
        energy, gradient = self.spectral.free_energy, self.spectral.free_energy_gradient
        return System(energy, gradient, HessianMass(self.frames, position), integrator)

    def follow(self, trajectory: Trajectory) -> None:
        end = trajectory.outcome.proposed
        action = self.landscape.action(end)
        new = Spectrum(end, action, action - trajectory.energy)
        self.spectrum = self.spectrum.updated(new, trajectory.outcome)

    def move_eigenvalues(
        self, moves: Sequence[EigenvalueMove], index: int, generator: torch.Generator
    ) -> list[Outcome]:
        new, outcomes = attempt_all(moves, self.spectrum, self.landscape, generator)
        self.spectrum = Spectrum(new.eigenvalues.sort(1).values, new.action, new.repulsion)
        return outcomes

    def mirror(self, generator: torch.Generator) -> None:
        old = self.spectrum
        image = mirrored(old.eigenvalues)
        new = Spectrum(image, self.landscape.action(image), old.repulsion)
        outcome = mirror_outcome(old.eigenvalues, old.action, new.action, generator)
        self.spectrum = old.updated(new, outcome)

    def eigenvalues(self) -> Tensor:
        return self.spectrum.eigenvalues.unsqueeze(1)

    def action_and_repulsion(self) -> tuple[Tensor, Tensor]:
        return self.spectrum.action, self.spectrum.repulsion

    def matrices(self, generator: torch.Generator) -> Tensor:
        """Under a trace action the eigenvectors are Haar-distributed, so fresh ones are exact."""
        eigenvalues = self.spectrum.eigenvalues
        return compose(eigenvalues, random_unitary(generator, (*eigenvalues.shape, self.target.N)))

    def features(self, position: Tensor) -> Tensor:
        _, t1, t2, _, t4 = power_sums(position, 4).unbind(1)
        return torch.stack([self.landscape.action(position), t1, t2, t4], 1)

    def relocate(self, eigenvalues: Tensor, generator: torch.Generator) -> None:
        self._place(eigenvalues)

    def _place(self, eigenvalues: Tensor) -> None:
        self.spectrum = Spectrum.on(self.landscape, eigenvalues.contiguous())

    def state(self) -> dict[str, Tensor]:
        return dict(vars(self.spectrum))

    def restore(self, state: dict[str, Tensor]) -> None:
        self.spectrum = Spectrum(**state)
