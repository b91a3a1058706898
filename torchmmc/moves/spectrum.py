"""Eigenvalue moves at fixed eigenvectors, where the eigenvalues have the weight exp(−A)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmc.kernels.repulsion import log_repulsion
from torchmmc.moves.base import EigenvalueMove, Outcome, check_proposal, metropolis
from torchmmc.targets.landscape import Landscape


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues (chains, N) with their S and their repulsion; A = S − repulsion."""

    eigenvalues: Tensor
    action: Tensor
    repulsion: Tensor

    @classmethod
    def on(cls, landscape: Landscape, eigenvalues: Tensor) -> "Spectrum":
        return cls(eigenvalues, landscape.action(eigenvalues), log_repulsion(eigenvalues))

    @property
    def free_energy(self) -> Tensor:
        return self.action - self.repulsion

    def updated(self, new: "Spectrum", outcome: Outcome) -> "Spectrum":
        return Spectrum(
            outcome.choose(new.eigenvalues, self.eigenvalues),
            outcome.choose(new.action, self.action),
            outcome.choose(new.repulsion, self.repulsion),
        )


def attempt(
    move: EigenvalueMove, old: Spectrum, landscape: Landscape, generator: torch.Generator
) -> tuple[Spectrum, Outcome]:
    """Propose once to each chain, and accept on exp(−ΔA) times the Hastings factor."""
    proposed, log_hastings = move._propose_on(landscape, old.eigenvalues.clone(), generator)
    check_proposal(move, old.eigenvalues, proposed, log_hastings)
    new = Spectrum.on(landscape, proposed)
    log_ratio = old.free_energy - new.free_energy + log_hastings
    outcome = metropolis(
        move.name, old.eigenvalues, proposed, log_ratio, new.free_energy, generator
    )
    return old.updated(new, outcome), outcome


def mirrored(eigenvalues: Tensor) -> Tensor:
    """The ascending spectrum of −Φ from that of Φ."""
    return -eigenvalues.flip(-1)
