"""The jump: carry a whole spectrum, with its fluctuations, from one known vacuum to another.

A hop between cuts leaves all other eigenvalues where they were, which at large N costs too much
to be accepted. A jump moves them all to where the new vacuum has them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmc.backends.frames import VacuumFrames, each_times
from torchmmc.backends.metropolis import Outcome
from torchmmc.backends.system import JumpTable
from torchmmc.chains.chains import Chains
from torchmmc.chains.proposals import EigenvalueMove
from torchmmc.moves.transition import Step, Transition
from torchmmc.randomness import categorical


class Jump(EigenvalueMove):
    """λ' = μ_b + (λ − μ_a) L_a L_b⁻¹ maps the Gaussian around vacuum a onto that around b.

    The jump from b to a undoes it, provided that λ' is ascending and nearest to μ_b; its
    Jacobian is det L_a / det L_b.

    Args:
        log_chances: (K, K), the log of the chance of aiming from vacuum a at vacuum b.
    """

    name = "jump"
    _keeps_vectors = False

    def __init__(self, frames: VacuumFrames, log_chances: Tensor) -> None:
        self.frames = frames
        self.log_chances = log_chances

    def propose(self, eigenvalues: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        frames = self.frames
        ascending, order = eigenvalues.sort(1)
        a = frames.nearest(ascending)
        b = categorical(generator, self.log_chances[a])
        whitened = each_times(ascending - frames.minima[a], frames.factors, a)
        landed = frames.minima[b] + each_times(whitened, frames.inverse_factors, b)

        log_jacobian = frames.log_determinants[a] - frames.log_determinants[b]
        log_hastings = log_jacobian + self.log_chances[b, a] - self.log_chances[a, b]
        log_hastings = torch.where(frames.holds(b, landed), log_hastings, -math.inf)
        return eigenvalues.scatter(1, order, landed), log_hastings


class Jumps(Transition):
    name = "jump"
    gives_moves = True

    def moves(self, step: Step) -> list[EigenvalueMove]:
        jumps = self.setup.placement.jumps
        return [Jump(*jumps)] if jumps else []

    def rests(self, number: int) -> bool:
        return self.setup.placement.jumps is None


@dataclass(frozen=True)
class JumpMoves(JumpTable):
    """A `JumpTable` with its move in torch, for steps that no kernel makes."""

    frames: VacuumFrames

    def attempt(self, chains: Chains, number: int, generator: torch.Generator) -> list[Outcome]:
        return chains.move_eigenvalues([Jump(self.frames, self.log_chances)], 0, generator)


class JoinedJumps(Transition):
    """Jumps for chains of eigenvalues, which HMC's own steps can make."""

    name = "jump"

    def rests(self, number: int) -> bool:
        return True

    def table(self) -> JumpMoves | None:
        jumps = self.setup.placement.jumps
        return JumpMoves(jumps[1], jumps[0]) if jumps else None
