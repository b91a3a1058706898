"""The HMC transition, and when it tunes its step size, its length and its mass."""

import copy
import itertools
import math
from typing import Any

import numpy as np
import torch

from torchmmc.chains.base import Chains
from torchmmc.chains.integrators import INTEGRATORS
from torchmmc.chains.many_steps import ManySteps
from torchmmc.chains.proposals import Outcome
from torchmmc.chains.trajectory import Dynamics, Trajectory, jittered_step_sizes, jittered_steps
from torchmmc.data import Array
from torchmmc.kernels.masses import Mass
from torchmmc.moves.length import best_length, overhead, probe
from torchmmc.moves.step_size import TARGET_ACCEPTANCE, StepSizeTuner, first_step_size
from torchmmc.moves.transition import Setup, Step, Transition
from torchmmc.saving import from_tree, to_tree

_FIRST_LENGTH = 4
_GENTLE_STEPS = 20


class Hmc(Transition):
    name = "hmc"
    keys: tuple[str, ...] = ("step_size", "leapfrog_steps", "integrator", "force_precision")
    mirrors = False

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings, matrices, ends = self.settings, self.chains.holds_matrices, setup.window_ends
        self.keys += ("fourier_acceleration",) * matrices
        self.needs_mass, self.step_scales = not matrices, setup.placement.step_scales
        self.mass, self.knots = Mass() if matrices else setup.placement.mass, np.zeros((2, 0))
        self.integrator = self._integrator()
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

    def _integrator(self) -> str:
        """High orders pay for N² degrees of freedom, unless one long step will do anyway, and not
        among eigenvalues, whose force is singular."""
        usual = "omelyan" if self.knots.size else "omelyan4"
        return self.settings.integrator or (usual if self.chains.holds_matrices else "leapfrog")

    def _fit_mass(self, first: bool = False) -> None:
        """A step size set by hand must keep its units: those of a Laplacian, or of a unit mass."""
        target, old, by_hand = self.chains.target, self.knots, bool(self.settings.step_size)
        if not self.settings.fourier_acceleration or (by_hand and not target.has_laplacian):
            return
        new = target.mass_knots(self.chains.position(), always=by_hand or bool(old.size))
        if not new.size or (by_hand and not first and not old.size):
            return
        if not (old.size or first):  # the unit mass gives way
            self.step_size *= math.sqrt(new[1].max()) / 2
            self.tuner = StepSizeTuner()
        self.knots, self.mass = new, target.mass(new)
        self.integrator = self._integrator()

    def _dynamics(self) -> Dynamics:
        mirror = self.mirrors and self.chains.target.even
        return Dynamics(self.mass, INTEGRATORS[self.integrator], mirror)

    def _propose(self, step_size: float, steps: int, generator: torch.Generator) -> Trajectory:
        sizes = jittered_step_sizes(step_size * self.step_scales, len(self.chains), generator)
        return self.chains.trajectory(self._dynamics(), sizes, steps, generator)

    def apply(self, step: Step) -> list[Outcome]:
        steps = jittered_steps(self.leapfrog_steps, step.chance)
        trajectory = self._propose(self.step_size, steps, step.generator)
        self.chains.follow(trajectory)
        step.stats["accepted"] = trajectory.outcome.accepted
        # Close to a wall the force may be singular, and a kick from it is no fault of the step.
        diverging = trajectory.overflowed if self.chains.target.has_walls else trajectory.diverged
        step.stats |= {"diverging": diverging, "energy_error": trajectory.energy_error}
        return [trajectory.outcome]

    def many_steps(self, chains: Chains, seeds: list[tuple[int, float]]) -> ManySteps | None:
        """Steps of HMC alone, given the seed and chance of each, if they can be compiled."""
        steps = [jittered_steps(self.leapfrog_steps, chance) for _, chance in seeds]
        words = [seed % 2**32 for seed, _ in seeds]
        return chains.many_steps(self._dynamics(), self.step_size, steps, words)

    def begin(self, generator: torch.Generator) -> None:
        """The first trajectories are short, so that a start sinks into its own vacuum.

        A long one would turn all its excess action into momentum, and throw eigenvalues over
        barriers at random.
        """
        self._fit_mass(first=True)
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
        # In a valley the length would grow without end, chasing what another move does better.
        due = self.settings.leapfrog_steps is None and step.number in self.probe_steps
        if due and not any(transition.rescales() for transition in step.outcomes):
            now = self.integrator, self.step_size * self.step_scales, self.leapfrog_steps
            self.probes.append(probe(self.chains, self.mass, *now, step.generator))
        if step.number + 1 == self.gentle_steps:
            self.leapfrog_steps = self.settings.leapfrog_steps or _FIRST_LENGTH

    def refit(self, last: bool) -> None:
        self.step_size = self.tuner.settled(self.step_size)
        self.tuner = StepSizeTuner(crossings=min(self.tuner.crossings, 1))
        if self.probes:
            now = self.integrator, self.leapfrog_steps, overhead(self.chains)
            steps = best_length(self.probes, *now, may_overreach=not last)
            self.leapfrog_steps, self.probes = math.ceil(steps), []
            if last and steps % 1 and self.settings.step_size is None:  # shorter steps will do
                self.step_size *= steps / self.leapfrog_steps
                self.tuner.largest = self.step_size
        self._fit_mass()

    def freeze(self) -> None:
        self.step_size, self.probes = self.tuner.settled(self.step_size), []
        self.many_steps(copy.copy(self.chains), [(0, 0.0)])  # compiling is warm-up's job

    def parameters(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("integrator", "step_size", "leapfrog_steps")}

    def state(self) -> dict[str, Any]:
        rule = {"step_size": self.step_size, "leapfrog_steps": self.leapfrog_steps}
        tuning = {"knots": self.knots, "probes": self.probes, "tuner": to_tree(self.tuner)}
        return {"integrator": self.integrator, **rule, **tuning}

    def restore(self, state: dict[str, Any]) -> None:
        self.step_size, self.leapfrog_steps = state["step_size"], state["leapfrog_steps"]
        self.knots, self.probes = state["knots"], state["probes"]
        self.integrator = state["integrator"] or self._integrator()
        self.tuner = from_tree(StepSizeTuner, state["tuner"])
        self.mass = self.chains.target.mass(self.knots) if self.knots.size else self.mass


class MirroredHmc(Hmc):
    """Under an even action a coin decides on Φ → −Φ before the trajectory, and another after it.

    The way back swaps the coins, so the trajectory's accept test makes this exact for any action.
    """

    mirrors = True
