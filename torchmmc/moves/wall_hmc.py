"""HMC on the eigenvalues of matrices, for an action with walls.

A trajectory of the matrices is rejected whenever it meets a wall, so it must be very short where
eigenvalues press against one. This one moves in coordinates that have no walls.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmmc.chains.eigenvalues import EigenvalueChains
from torchmmc.chains.proposals import EigenvalueMove
from torchmmc.chains.trajectory import jittered_steps
from torchmmc.kernels.masses import frames_of
from torchmmc.moves.hmc import Hmc
from torchmmc.moves.transition import Setup, Step
from torchmmc.settings import SamplerSettings
from torchmmc.targets.general import Target


class WallHmc(Hmc, EigenvalueMove):
    """It tunes itself on chains of eigenvalues of its own, and is the move that it gives."""

    name = "eigenvalue_hmc"
    keys = ()
    on_eigenvalues = True
    chains: EigenvalueChains

    def __init__(self, setup: Setup) -> None:
        own = EigenvalueChains(setup.chains.target, setup.chains.eigenvalues()[:, 0])
        super().__init__(replace(setup, chains=own, settings=SamplerSettings()))
        self._steps = 1

    @staticmethod
    def serves(target: Target) -> bool:
        return bool(target.spectral and target.spectral.potential.walls)

    def begin(self, generator: torch.Generator) -> None:
        minimum = self.chains.walls.confined(frames_of(self.mass).minima[:1])
        self.chains.relocate(minimum.expand(len(self.chains), -1), generator)
        super().begin(generator)

    def moves(self, step: Step) -> list[EigenvalueMove]:
        self._steps = jittered_steps(self.leapfrog_steps, step.chance)
        return [self]

    def propose(self, eigenvalues: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The sampler's test on ΔA completes that of the trajectory."""
        ascending, order = eigenvalues.sort(1)
        self.chains.relocate(ascending, generator)
        trajectory = self._propose(self.step_size, self._steps, generator)
        walls = self.chains.walls
        end = walls.confined(trajectory.outcome.proposed)
        log_hastings = walls.barrier(ascending) - walls.barrier(end) - trajectory.kinetic_change
        reversible = trajectory.outcome.probability > 0
        return eigenvalues.scatter(1, order, end), log_hastings.where(reversible, -torch.inf)

    def parameters(self) -> dict[str, Any]:
        return {}
