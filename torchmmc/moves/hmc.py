"""The HMC transition, and when it tunes its step size, its length and its mass."""

import copy
import itertools
import math
from typing import Any

import numpy as np
import torch

from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.kernels.lanes import LANES
from torchmmc.backends.kernels.random import chances
from torchmmc.backends.masses import HessianMass, Mass
from torchmmc.backends.system import Dynamics, Trajectory, jittered_step_sizes, jittered_steps
from torchmmc.chains.many_steps import Plan
from torchmmc.chains.proposals import Outcome
from torchmmc.data import Array
from torchmmc.errors import InputError
from torchmmc.moves.directions import Directions
from torchmmc.moves.length import best_length, overhead, probe
from torchmmc.moves.step_size import TARGET_ACCEPTANCE, StepSizeTuner, first_step_size
from torchmmc.moves.transition import Setup, Step, Transition
from torchmmc.saving import from_tree, to_tree

_FIRST_LENGTH = 4
_GENTLE_STEPS = 20
_MOST_SECONDS, _MOST_VISITED = 0.5, 2**21  # of one call of many steps; the second counts entries


def _late_steps(ends: list[int], count: int) -> set[int]:
    """So many in the last two thirds of each window."""
    return {
        int(number)
        for first, last in itertools.pairwise(ends)
        for number in np.linspace(first + (last - first) / 3, last - 1, count)
    }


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
        self.directions = Directions()
        # Beside trajectories of the eigenvalues, those of the matrices have little left to do.
        by_hand = settings.step_size or settings.leapfrog_steps
        self.brief = matrices and isinstance(setup.placement.mass, HessianMass) and not by_hand
        self.integrator = self._integrator()
        self.step_size = settings.step_size or 0.1
        self.leapfrog_steps = settings.leapfrog_steps or self._first_length()
        self.tuner = StepSizeTuner()
        self.probes: list[Array] = []
        self.gentle_steps = min(_GENTLE_STEPS, ends[0] // 2)
        probes = min(max(32 // len(self.chains.energy()), 2), 6)
        self.probe_steps = _late_steps(ends, probes)
        target, chains = self.chains.target, len(self.chains)
        learns = settings.fourier_acceleration and not (settings.step_size or target.on_eigenvalues)
        self.kept_steps = _late_steps(
            [0, *ends[:-1]], learns * Directions.steps_wanted(target, chains)
        )

    def _first_length(self) -> int:
        return 1 if self.brief else _FIRST_LENGTH

    def _integrator(self) -> str:
        """High orders pay for N² degrees of freedom, unless one long step will do anyway, and not
        among eigenvalues, whose force is singular."""
        usual = "omelyan" if self.knots.size else "omelyan4"
        simple = self.brief or not self.chains.holds_matrices
        return self.settings.integrator or ("leapfrog" if simple else usual)

    def _overhead(self) -> float:
        return overhead(self.chains)

    def _fit_knots(self, first: bool = False) -> None:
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
        self.knots = new
        self.integrator = self._integrator()

    def _fit_directions(self) -> None:
        target, old = self.chains.target, self.directions
        self.directions = old.refitted(target, target.mass(self.knots)) if old.draws else old
        if (self.directions.ratios > 1).any() != (old.ratios > 1).any():
            self.tuner = StepSizeTuner()  # a stiff direction sets the step size

    def _make_mass(self) -> None:
        target = self.chains.target
        if self.chains.holds_matrices:
            self.mass = self.directions.added_to(target.mass(self.knots), target)

    def _dynamics(self) -> Dynamics:
        mirror = self.mirrors and self.chains.target.even and self.setup.placement.even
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
        if trajectory.outcome.escaped is not None:
            diverging = diverging & ~trajectory.outcome.escaped
        step.stats |= {"diverging": diverging, "energy_error": trajectory.energy_error}
        return [trajectory.outcome]

    def _batch(self) -> tuple[int, int]:
        """At how many points a force is taken, and how many entries they have."""
        chains, target = self.chains, self.chains.target
        return len(chains), len(chains) * target.N ** (1 + chains.holds_matrices) * target.count

    def plan(self, numbers: range, key: int) -> Plan:
        """The first of these steps: as many as are soon made, and fit into the cache."""
        chains, dynamics, compiled = self.chains, self._dynamics(), self.chains.compilation.compiled
        assert compiled
        forces = self.leapfrog_steps * len(dynamics.integrator.kicks)
        points, entries = self._batch()
        seconds = compiled.seconds * forces * math.ceil(points / LANES)
        count = 1 + int(min(len(numbers) - 1, _MOST_SECONDS / seconds, _MOST_VISITED / entries))
        lengths = [jittered_steps(self.leapfrog_steps, c) for c in chances(key, numbers[0], count)]
        sizes = np.full(len(chains), self.step_size) * np.asarray(self.step_scales)
        return Plan(key, numbers[0], np.array(lengths), dynamics, sizes)

    def begin(self, generator: torch.Generator) -> None:
        """The first trajectories are short, so that a start sinks into its own vacuum.

        A long one would turn all its excess action into momentum, and throw eigenvalues over
        barriers at random.
        """
        if not (self.chains.holds_matrices or isinstance(self.mass, HessianMass)):
            raise InputError(
                "HMC on the eigenvalues found no minimum of the free energy to take its mass "
                "from; check that the action is bounded below, or use sampler=hmc"
            )
        self._fit_knots(first=True)
        self._make_mass()
        self.integrator = self._integrator()
        self.leapfrog_steps = self.settings.leapfrog_steps or self._first_length()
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
        due = not (self.settings.leapfrog_steps or self.brief) and step.number in self.probe_steps
        if due and not any(transition.rescales() for transition in step.outcomes):
            now = self.integrator, self.step_size * self.step_scales, self.leapfrog_steps
            self.probes.append(probe(self.chains, self.mass, *now, step.generator))
        if step.number + 1 == self.gentle_steps:
            self.leapfrog_steps = self.settings.leapfrog_steps or self._first_length()
        if step.number in self.kept_steps:
            self.directions.keep(self.chains.position())

    def refit(self, last: bool) -> None:
        self.step_size = self.tuner.settled(self.step_size)
        self.tuner = StepSizeTuner(crossings=min(self.tuner.crossings, 1))
        if self.probes:
            now = self.integrator, self.leapfrog_steps, self._overhead()
            steps = best_length(self.probes, *now, may_overreach=not last)
            self.leapfrog_steps, self.probes = math.ceil(steps), []
            if last and steps % 1 and self.settings.step_size is None:  # shorter steps will do
                self.step_size *= steps / self.leapfrog_steps
                self.tuner.largest = self.step_size
        self.chains.confirm_compiled()
        self._fit_knots()
        self._fit_directions()
        self._make_mass()

    def freeze(self) -> None:
        self.step_size, self.probes = self.tuner.settled(self.step_size), []
        self.directions.draws = []
        self.chains.confirm_compiled()
        if self.chains.makes_many_steps and not self.brief:  # compiling the kernel is warm-up's job
            copy.copy(self.chains).many_steps(self.plan(range(1), 0))

    def parameters(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("integrator", "step_size", "leapfrog_steps")}

    def state(self) -> dict[str, Any]:
        rule = {"step_size": self.step_size, "leapfrog_steps": self.leapfrog_steps}
        tuning = {"knots": self.knots, "probes": self.probes, "tuner": to_tree(self.tuner)}
        return {"integrator": self.integrator, **rule, **tuning, **to_tree(self.directions)}

    def restore(self, state: dict[str, Any]) -> None:
        self.step_size, self.leapfrog_steps = state["step_size"], state["leapfrog_steps"]
        self.knots, self.probes = state["knots"], state["probes"]
        self.integrator = state["integrator"] or self._integrator()
        self.tuner = from_tree(StepSizeTuner, state["tuner"])
        self.directions = from_tree(Directions, state)  # formats 1 and 2 have none
        self._make_mass()


class MirroredHmc(Hmc):
    """Under an even action a coin decides on Φ → −Φ before the trajectory, and another after it.

    The way back swaps the coins, so the trajectory's accept test makes this exact for any action.
    """

    mirrors = True
