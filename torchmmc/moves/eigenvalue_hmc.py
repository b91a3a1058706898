"""HMC on the eigenvalues of matrices, for an action that sees nothing else.

Its force costs O(N²), and its mass leaves no direction slow. It also moves in coordinates that have
no walls, whereas a trajectory of the matrices is rejected whenever it meets one.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmmc.backends.masses import HessianMass, frames_of
from torchmmc.backends.system import jittered_steps
from torchmmc.chains.proposals import EigenvalueMove
from torchmmc.moves.hmc import Hmc
from torchmmc.moves.transition import Setup, Step
from torchmmc.randomness import kernel_key
from torchmmc.settings import SamplerSettings
from torchmmc.spaces.eigenvalues import EigenvalueChains
from torchmmc.targets.target import Target

_TRAJECTORIES = 4  # in a step, where they are compiled and so cost little beside the matrices


class EigenvalueHmc(Hmc, EigenvalueMove):
    """It tunes itself on chains of eigenvalues of its own, and is the move that it gives."""

    name = "eigenvalue_hmc"
    keys = ()
    on_eigenvalues = True
    _keeps_vectors = False
    chains: EigenvalueChains

    def __init__(self, setup: Setup) -> None:
        own = EigenvalueChains(setup.chains.target, setup.chains.eigenvalues()[:, 0])
        own.well = setup.placement.well
        super().__init__(replace(setup, chains=own, settings=SamplerSettings()))
        self._steps, self._many = 1, False
        # Without the search the matrices do all the moving that they can, as in the paper.
        self.needs_mass = bool(own.walls) or setup.settings.search
        self.active = isinstance(self.mass, HessianMass)

    @staticmethod
    def serves(target: Target) -> bool:
        return target.on_eigenvalues

    def rests(self, number: int) -> bool:
        return not self.active

    def begin(self, generator: torch.Generator) -> None:
        if self.active:
            minimum = self.chains.walls.confined(frames_of(self.mass).minima[:1])
            self.chains.relocate(minimum.expand(len(self.chains), -1), generator)
            super().begin(generator)

    def moves(self, step: Step) -> list[EigenvalueMove]:
        self._steps = jittered_steps(self.leapfrog_steps, step.chance)
        self._many = not step.warming_up and self.active and self.chains.makes_many_steps
        return [self] if self.active else []

    def learn(self, step: Step) -> None:
        if self.active:
            super().learn(step)

    def refit(self, last: bool) -> None:
        if self.active:
            super().refit(last)

    def freeze(self) -> None:
        if self.active:
            super().freeze()

    def propose(self, eigenvalues: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The sampler's test on ΔA completes that of the trajectory."""
        ascending, order = eigenvalues.sort(1)
        self.chains.relocate(ascending, generator)
        before = self.chains.spectrum
        key = kernel_key(generator) if self._many else 0
        if self._many and (made := self.chains.many_steps(self.plan(range(_TRAJECTORIES), key))):
            # They have had their own tests, so the sampler's must pass.
            after, moved = self.chains.spectrum, torch.from_numpy(made.accepted.any(1))
            gain = (after.free_energy - before.free_energy).where(moved, -torch.inf)
            return eigenvalues.scatter(1, order, after.eigenvalues), gain
        trajectory = self._propose(self.step_size, self._steps, generator)
        walls = self.chains.walls
        end = walls.confined(trajectory.outcome.proposed)
        log_hastings = walls.barrier(ascending) - walls.barrier(end) - trajectory.kinetic_change
        reversible = trajectory.outcome.probability > 0
        return eigenvalues.scatter(1, order, end), log_hastings.where(reversible, -torch.inf)

    def parameters(self) -> dict[str, Any]:
        return {}
