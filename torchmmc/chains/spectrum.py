"""Eigenvalue moves at fixed eigenvectors, where the eigenvalues have the weight exp(−A)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmc.chains.confinement import confined
from torchmmc.chains.proposals import EigenvalueMove, Outcome, checked_proposal, metropolis
from torchmmc.saving import stored
from torchmmc.spaces.landscape import Landscape
from torchmmc.spaces.repulsion import log_repulsion


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues (chains, N) with their S and their repulsion; A = S − repulsion."""

    eigenvalues: Tensor = stored("eigenvalues")
    action: Tensor = stored("action")
    repulsion: Tensor = stored("repulsion")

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
    moves: Sequence[EigenvalueMove],
    old: Spectrum,
    landscape: Landscape,
    generator: torch.Generator,
    inside: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Spectrum, list[Outcome]]:
    """Propose each move once to each chain, and accept on exp(−ΔA) times its Hastings factor.

    `inside` tells the spectra that are in a `Well`.
    """
    outcomes = []
    for move in moves:
        result = move._propose_on(landscape, old.eigenvalues.clone(), generator)
        proposed, log_hastings = checked_proposal(move, old.eigenvalues, result)
        new = Spectrum.on(landscape, proposed)
        test = old.free_energy - new.free_energy + log_hastings, new.free_energy
        outcome = metropolis(move.name, old.eigenvalues, proposed, *test, generator)
        outcomes.append(confined(outcome, inside(proposed)) if inside else outcome)
        old = old.updated(new, outcomes[-1])
    return old, outcomes


def squared_jump(before: Tensor, after: Tensor, even: bool) -> Tensor:
    """How far spectra (..., N) have moved. Under an even action a mirror image is no move."""
    before, after = before.sort(-1).values, after.sort(-1).values
    distance = (after - before).square().sum(-1)
    return distance.minimum((mirrored(after) - before).square().sum(-1)) if even else distance


def expected_jump(outcome: Outcome, even: bool) -> Tensor:
    jump = outcome.probability * squared_jump(outcome.before, outcome.proposed, even)
    return jump.nan_to_num(nan=0.0, posinf=0.0)


def mirrored(eigenvalues: Tensor) -> Tensor:
    """The ascending spectrum of −Φ from that of Φ."""
    return -eigenvalues.flip(-1)
