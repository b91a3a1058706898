"""The HMC transition, and when it tunes its step size, its length and its mass."""

import itertools
import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from torchmmc.chains.integrators import INTEGRATORS
from torchmmc.chains.proposals import Outcome
from torchmmc.chains.trajectory import Trajectory, hmc, jittered_step_sizes, jittered_steps
from torchmmc.data import Array
from torchmmc.kernels.masses import Mass
from torchmmc.moves.length import best_length, probe
from torchmmc.moves.step_size import TARGET_ACCEPTANCE, StepSizeTuner, first_step_size
from torchmmc.moves.transition import Setup, Step, Transition

_FIRST_LENGTH = 4
_GENTLE_STEPS = 20


class Hmc(Transition):
    name = "hmc"
    keys: tuple[str, ...] = ("step_size", "leapfrog_steps", "integrator", "force_precision")
    saved = ("step_size", "leapfrog_steps", "probes")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings, matrices, ends = self.settings, self.chains.holds_matrices, setup.window_ends
        self.keys += ("fourier_acceleration",) * matrices
        mass = self.chains.target.mass() if settings.fourier_acceleration else None
        self.mass = mass or Mass()
        # High orders pay for N² degrees of freedom, unless one long step will do anyway, and
        # not among eigenvalues, whose force is singular.
        usual = "omelyan" if mass else "omelyan4" if matrices else "leapfrog"
        self.integrator = settings.integrator or usual
        self.step_size = settings.step_size or 0.1
        self.leapfrog_steps = settings.leapfrog_steps or _FIRST_LENGTH
        self.tuner = StepSizeTuner()
        self.probes: list[Array] = []
        self.gentle_steps = min(_GENTLE_STEPS, ends[0] // 2)
        probes = min(max(32 // len(self.chains.energy()), 2), 6)
        self.probe_steps = {
            int(number)
            for first, last in itertools.pairwise(ends)
            for number in np.linspace(first + (last - first) / 3, last - 1, probes)
        }

    def _propose(self, step_size: float, steps: int, generator: torch.Generator) -> Trajectory:
        position = self.chains.position()
        sizes = jittered_step_sizes(step_size * self.setup.paces, len(position), generator)
        system = self.chains.system(position, self.mass, INTEGRATORS[self.integrator])
        return hmc(system, position, self.chains.energy(), sizes, steps, generator)

    def apply(self, step: Step) -> list[Outcome]:
        steps = jittered_steps(self.leapfrog_steps, step.chance)
        trajectory = self._propose(self.step_size, steps, step.generator)
        self.chains.follow(trajectory)
        step.stats["accepted"] = trajectory.outcome.accepted
        step.stats |= {"diverging": trajectory.diverged, "energy_error": trajectory.energy_error}
        return [trajectory.outcome]

    def begin(self, generator: torch.Generator) -> None:
        """The first trajectories are short, so that a start sinks into its own vacuum.

        A long one would turn all its excess action into momentum, and throw eigenvalues over
        barriers at random.
        """
        self.mass.fit(self.chains.eigenvalues())
        if self.settings.step_size is None:
            self.step_size = first_step_size(
                lambda size: self._propose(size, 2, generator).outcome.probability, self.step_size
            )
            # Smaller by as much as the tuner can win back in these steps.
            self.step_size *= math.exp(-(1 - TARGET_ACCEPTANCE) * self.gentle_steps)
        if self.gentle_steps:
            self.leapfrog_steps = self.settings.leapfrog_steps or 1

    def learn(self, step: Step) -> None:
        if self.settings.step_size is None:
            acceptance = float(step.outcomes[self][0].probability.mean())
            self.step_size = self.tuner.update(self.step_size, acceptance)
        if self.settings.leapfrog_steps is None and step.number in self.probe_steps:
            now = self.integrator, self.step_size * self.setup.paces, self.leapfrog_steps
            self.probes.append(probe(self.chains, self.mass, *now, step.generator))
        if step.number + 1 == self.gentle_steps:
            self.leapfrog_steps = self.settings.leapfrog_steps or _FIRST_LENGTH

    def refit(self, last: bool) -> None:
        self.step_size = self.tuner.settled(self.step_size)
        self.tuner = StepSizeTuner(crossings=min(self.tuner.crossings, 1))
        if self.probes:
            steps = best_length(self.probes, self.integrator, self.leapfrog_steps, not last)
            self.leapfrog_steps, self.probes = math.ceil(steps), []
            if last and steps % 1 and self.settings.step_size is None:  # shorter steps will do
                self.step_size *= steps / self.leapfrog_steps
                self.tuner.largest = self.step_size
        self.mass.fit(self.chains.eigenvalues())

    def freeze(self) -> None:
        self.step_size, self.probes = self.tuner.settled(self.step_size), []

    def parameters(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("integrator", "step_size", "leapfrog_steps")}

    def state(self) -> dict[str, Any]:
        return super().state() | {"tuner": asdict(self.tuner), "shift": self.mass.shift}

    def restore(self, state: dict[str, Any]) -> None:
        self.mass.set_shift(state.pop("shift"))
        super().restore(state | {"tuner": StepSizeTuner(**state["tuner"])})
