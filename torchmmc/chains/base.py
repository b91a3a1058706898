"""The state of a batch of chains, and what any sampler may do to it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmmc.chains.integrators import Integrator
from torchmmc.chains.proposals import EigenvalueMove, Move, Outcome, metropolis
from torchmmc.chains.spectrum import Spectrum, attempt
from torchmmc.chains.trajectory import System, Trajectory
from torchmmc.kernels.masses import Mass
from torchmmc.kernels.vacuum_frames import VacuumFrames
from torchmmc.randomness import uniform
from torchmmc.targets.general import Target
from torchmmc.targets.landscape import Landscape


class Chains(ABC):
    """`frames` are the known vacua; chains of eigenvalues alone take their mass from them."""

    holds_matrices: bool
    target: Target
    frames: VacuumFrames

    @abstractmethod
    def position(self) -> Tensor:
        """The real coordinates in which HMC moves."""

    @abstractmethod
    def energy(self) -> Tensor:
        """The energy that HMC sees, (chains,)."""

    @abstractmethod
    def system(self, position: Tensor, mass: Mass, integrator: Integrator) -> System:
        """The Hamiltonian for trajectories that start at `position`."""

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

    @abstractmethod
    def mirror(self, generator: torch.Generator) -> None:
        """Propose Φ → −Φ to a random half of the chains."""

    @abstractmethod
    def eigenvalues(self) -> Tensor:
        """(chains, M, N), ascending."""

    @abstractmethod
    def action_and_repulsion(self) -> tuple[Tensor, Tensor]:
        """S and Σ log|λ_i − λ_j| of each chain."""

    @abstractmethod
    def matrices(self, generator: torch.Generator) -> Tensor:
        """The matrices that a user's observable sees."""

    @abstractmethod
    def features(self, position: Tensor) -> Tensor:
        """(chains, 4): S, t₁, t₂ and t₄ at a position, for tuning the length of trajectories."""

    @abstractmethod
    def relocate(self, eigenvalues: Tensor, generator: torch.Generator) -> None:
        """Restart the chains of a trace action from these eigenvalues (chains, N)."""

    @abstractmethod
    def state(self) -> dict[str, Tensor]: ...

    @abstractmethod
    def restore(self, state: dict[str, Tensor]) -> None: ...


def attempt_all(
    moves: Sequence[EigenvalueMove],
    spectrum: Spectrum,
    landscape: Landscape,
    generator: torch.Generator,
) -> tuple[Spectrum, list[Outcome]]:
    outcomes = []
    for move in moves:
        spectrum, outcome = attempt(move, spectrum, landscape, generator)
        outcomes.append(outcome)
    return spectrum, outcomes


def mirror_outcome(
    state: Tensor, energy: Tensor, mirror_energy: Tensor, generator: torch.Generator
) -> Outcome:
    """The accept test stays although the action seemed even: that was judged on a few probes."""
    proposing = uniform(generator, energy.shape) < 0.5
    log_ratio = torch.where(proposing, energy - mirror_energy, -torch.inf)
    return metropolis("mirror", state, -state, log_ratio, mirror_energy, generator)
