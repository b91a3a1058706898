"""Chains on a thermal circle that each have a tuning of their own: scouts, and nodes of a path."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import Dynamics, jittered_step_sizes
from torchmmc.moves.angles import AngleTuning, free_pairs
from torchmmc.moves.effective_masses import are_far_from_zero, fit_masses, log_mass_changes
from torchmmc.saving import stored
from torchmmc.spaces.circle import MechanicsChains
from torchmmc.spaces.whitening import QUARTER_TURN

_ACCEPTANCE = 0.8
_FIRST_SIZE = 0.1
_MOST_STEPS = 8


@dataclass
class Tuning:
    masses: Tensor = stored("masses")
    sizes: Tensor = stored("sizes")
    angles: AngleTuning = stored("angles")

    @classmethod
    def first(cls, chains: MechanicsChains, generator: torch.Generator) -> Self:
        masses, angles = (
            fit_masses(chains, generator),
            AngleTuning.first(chains.target.N, len(chains)),
        )
        return cls(masses, masses.new_full((len(chains),), _FIRST_SIZE), angles)

    def part(self, rows: list[int]) -> "Tuning":
        return Tuning(self.masses[rows], self.sizes[rows], self.angles.part(rows))

    def step(
        self,
        chains: MechanicsChains,
        gain: float,
        chance: float,
        generator: torch.Generator,
        most_steps: int = _MOST_STEPS,
    ) -> None:
        """It is exact once the `gain` of the tuning is zero."""
        chains.set_masses(self.masses)
        if chains.lattice.gauged:
            rows, free = np.arange(len(chains)), free_pairs(chains.field.whitening)
            plan = self.angles.plan(chains.target.N, free, rows, tests=1)
            self.angles.move(chains, plan, rows, gain / 2, generator)
            if are_far_from_zero(chains) or chains.field.whitening.path is not None:
                self.angles.turn(chains, rows, gain, generator)
        steps = min(QUARTER_TURN / float(self.sizes.quantile(0.25)), most_steps)
        steps = math.ceil(steps * (0.6 + 0.6 * chance))
        sizes = jittered_step_sizes(
            self.sizes.clamp(max=1.2 * QUARTER_TURN / steps), len(chains), generator
        )
        dynamics = Dynamics(Mass(), INTEGRATORS["omelyan"])
        chains.follow(trajectory := chains.trajectory(dynamics, sizes, steps, generator))
        if gain:
            surplus = trajectory.outcome.probability - _ACCEPTANCE
            self.sizes = (self.sizes * (2 * gain * surplus).exp()).clamp(max=QUARTER_TURN)
            self.masses = self.masses * (gain / 2 * log_mass_changes(chains, generator)).exp()
