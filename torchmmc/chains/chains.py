"""The state of a batch of chains, and what any sampler may do to it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchmmc.backends.compilation import Compilation
from torchmmc.backends.system import Dynamics, System, Trajectory, hmc
from torchmmc.chains.confinement import confined
from torchmmc.chains.many_steps import ManySteps, Plan
from torchmmc.chains.proposals import EigenvalueMove, Move, Outcome
from torchmmc.data import Array
from torchmmc.randomness import uniform
from torchmmc.spaces.spectra import spectra
from torchmmc.spaces.traces import monomials
from torchmmc.spaces.well import Well
from torchmmc.targets.observables import SCALARS
from torchmmc.targets.target import Target

CONFIRMED = 8  # points at which a compiled force is checked


class Chains(ABC):
    holds_matrices: bool
    target: Target
    well: Well | None = None

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def position(self) -> Tensor:
        """The state in real numbers: packed matrices, or eigenvalues."""

    def coordinates(self) -> Tensor:
        """Those in which HMC moves."""
        return self.position()

    @abstractmethod
    def energy(self) -> Tensor:
        """The energy that HMC sees, (chains,)."""

    @abstractmethod
    def system(self, position: Tensor, dynamics: Dynamics) -> System:
        """The Hamiltonian for trajectories that start at `position`."""

    @property
    @abstractmethod
    def compilation(self) -> Compilation:
        """Of the energy that HMC sees."""

    def trajectory(
        self, dynamics: Dynamics, step_size: Tensor, steps: int, generator: torch.Generator
    ) -> Trajectory:
        """One for each chain, not yet followed."""

        def either_image(position: Tensor) -> Tensor:
            if not dynamics.mirror:
                return position
            coins = uniform(generator, (len(position), *[1] * (position.ndim - 1))) < 0.5
            return torch.where(coins, self.mirrored(position), position)

        start = either_image(self.coordinates())
        system = self.system(start, dynamics)
        made = hmc(system, start, self.energy(), step_size, steps, generator, either_image)
        if self.well is None:
            return made
        inside, fell = self.nearness(made.outcome.proposed) < 1, ~(made.energy > self.energy())
        return replace(made, outcome=confined(made.outcome, inside, fell))

    def confirm_compiled(self) -> None:
        """Check the compiled force where the chains are."""
        self.compilation.confirm(self.position()[:CONFIRMED], forces=True)

    def nearness(self, position: Tensor) -> Tensor:
        """To the walls of the `well`: 1 there, and less inside."""
        raise NotImplementedError

    @property
    def makes_many_steps(self) -> bool:
        return self.well is None and self.compilation.compiled is not None

    def many_steps(self, plan: Plan) -> ManySteps[Self]:
        """The compiled energy is checked where they have been."""
        raise NotImplementedError

    def part(self, rows: Tensor) -> Self:
        """Some of these chains, if they make `many_steps`."""
        raise NotImplementedError

    @abstractmethod
    def follow(self, trajectory: Trajectory) -> None:
        """Move the chains that accepted."""

    @abstractmethod
    def move_eigenvalues(
        self, moves: Sequence[EigenvalueMove], index: int, generator: torch.Generator
    ) -> list[Outcome]:
        """Attempt each move in turn on the eigenvalues of matrix `index`."""

    def move_matrices(self, move: Move, generator: torch.Generator) -> Outcome:
        raise NotImplementedError

    def place(self, phi: Tensor) -> None:
        """Restart chains that hold matrices from these."""
        raise NotImplementedError

    def mirrored(self, position: Tensor) -> Tensor:
        """The coordinates of −Φ."""
        return -position

    @abstractmethod
    def eigenvalues(self) -> Tensor:
        """(chains, M, N), ascending."""

    def spectra_of(self, others: Tensor) -> Tensor:
        """Of matrices (chains, k, N, N). Chains that lack their own find them in the same call."""
        return spectra(others)

    @abstractmethod
    def action_and_repulsion(self) -> tuple[Tensor, Tensor]:
        """S and Σ log|λ_i − λ_j| of each chain."""

    def observables(self) -> dict[str, Tensor]:
        """Those that every model with this kind of chain has."""
        target, n = self.target, self.target.N
        eigenvalues = self.eigenvalues()
        if target.traceless is not None:
            eigenvalues = eigenvalues - (eigenvalues.mean(2) * target.traceless).unsqueeze(2)
        moments = monomials(eigenvalues, 4).mean(3)
        if target.traceless is not None:
            moments[1] *= ~target.traceless  # exactly zero, not rounding noise
        torch.abs(moments[1], out=moments[0])
        absolute, *powers = moments.mean(2).unbind()
        action, repulsion = self.action_and_repulsion()
        scalars = [(action - repulsion) / n**2, action / n**2, *powers, absolute]

        row = dict(zip(SCALARS, scalars, strict=True))
        return row | {"eigenvalues": eigenvalues.view(-1, *target.shape[:-1])}

    @abstractmethod
    def matrices(self, generator: torch.Generator) -> Tensor:
        """The matrices that a user's observable sees."""

    @abstractmethod
    def features(self, position: Tensor) -> Tensor:
        """(chains, 4): S and three traces at these coordinates, to tune trajectories' length."""

    def relocate(self, eigenvalues: Tensor, generator: torch.Generator) -> None:
        """Restart the chains of a trace action from these eigenvalues (chains, N)."""
        raise NotImplementedError

    @abstractmethod
    def state(self) -> dict[str, Array]: ...

    @abstractmethod
    def restore(self, state: dict[str, Tensor]) -> None: ...
