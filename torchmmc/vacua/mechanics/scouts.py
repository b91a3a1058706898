"""Scouts on a thermal circle. They are watched and grouped as other scouts are."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.masses import Mass
from torchmmc.hermitian import dot, unpack
from torchmmc.saving import stored
from torchmmc.spaces.circle import MechanicsChains
from torchmmc.targets.target import Target
from torchmmc.vacua.mechanics.short_chains import Tuning
from torchmmc.vacua.sampled.scouts import RUNAWAY, Scouts


@dataclass
class ScoutsInTime(Scouts):
    tuning: Tuning | None = stored("tuning", None)

    @classmethod
    def sent(
        cls, target: Target, accelerated: bool, starts: Tensor, generator: torch.Generator
    ) -> Self:
        """S must be finite at all the starts."""
        tuning = Tuning.first(MechanicsChains(target, unpack(starts)), generator)
        limits = RUNAWAY**2 * dot(starts, starts).clamp(min=1).max().expand(len(starts))
        origins, knots = [[index] for index in range(len(starts))], np.zeros((2, 0))
        return cls(starts, tuning.sizes, limits.clone(), 0 * limits, origins, knots, tuning=tuning)

    def step(self, target: Target, mass: Mass, chance: float, generator: torch.Generator) -> None:
        """The first trajectories are short, or they would throw a start over its barriers."""
        assert self.tuning
        chains, gain = MechanicsChains(target, unpack(self.position)), 0.2 if self.sunk else 1.0
        self.tuning.step(chains, gain, chance, generator, min(1 + self.steps // 2, 8))
        self.position, self.sizes, self.steps = chains.position(), self.tuning.sizes, self.steps + 1
        self._drop_runaways()

    def _keep(self, scouts: list[int]) -> None:
        assert self.tuning
        super()._keep(scouts)
        self.tuning = self.tuning.part(scouts)
