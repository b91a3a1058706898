"""HMC with pseudofermions as a transition. `rhmc.py` has its trajectory."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch

from torchmmc.backends.system import Plan, Steps
from torchmmc.data import Array
from torchmmc.errors import InputError
from torchmmc.moves.hmc import Hmc
from torchmmc.moves.length import gauged, probe_length
from torchmmc.moves.masses import FreeFieldMass, fading_gain
from torchmmc.moves.rhmc import INTEGRATOR, FermionTuning, Trajectory
from torchmmc.moves.transition import Setup, Step
from torchmmc.saving import from_tree, to_tree
from torchmmc.targets.pseudofermions import UNSOLVED
from torchmmc.targets.time_fermions import TimeFermions

_CHECK_INTERVAL = 64  # steps between two checks of the compiled programs
# Fermions soften some modes, which the probes of the length hardly see. So a trajectory lasts at
# least this long, unless that takes too many steps.
_SHORTEST, _MOST_STEPS = 3.5, 12


class MassBesideFermions(FreeFieldMass):
    """The bosons' mass. A step of the integrator now counts the fermions' forces."""

    first_length = 4

    def integrator(self) -> str:
        return INTEGRATOR

    def overhead(self) -> float:
        """The solves that draw the fields, test them, and measure the energy."""
        return 6.0


class FermionHmc(Hmc):
    jitter = 2.2  # its long trajectories would turn the free modes by nearly a multiple of π

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.homes, self.tuning = setup.homes, FermionTuning.first(setup.homes.max() + 1)
        self._iterations = 0

    def begin(self, generator: torch.Generator) -> None:
        super().begin(generator)
        self.tuning.learn(self.chains, self.homes, 1.0, generator)

    def _advance(self, plan: Plan, step: Step) -> Steps:
        trajectory = Trajectory(self.chains, self.tuning, self.homes, step.generator)
        steps, solved = trajectory.tested(plan), trajectory.solved
        if solved.action.isnan().any() and not step.warming_up:
            raise InputError(f"{UNSOLVED}, or raise model.temperature")
        if step.number < self.setup.window_ends[-1]:
            own = self.chains, self.homes, fading_gain(step.number), step.generator
            self.tuning.learn(*own, solved.ends)
        if step.warming_up:
            self._iterations = int(np.median(solved.iterations))
        if step.number % _CHECK_INTERVAL == 0:
            self.chains.confirm_force()
            cast(TimeFermions, self.chains.target.time_fermions).confirm(self.chains.state)
        return steps

    def _probe(self, generator: torch.Generator) -> Array:
        trajectory = Trajectory(self.chains, self.tuning, self.homes, generator)
        plan = self.plan(range(1))
        integrator, parts, count = probe_length(self.integrator, self.leapfrog_steps)
        plan = Plan(replace(plan.system, integrator=integrator), plan.sizes / parts, np.array([1]))
        path = (trajectory.follow(plan, plan.sizes) for _ in range(count))
        return gauged(self.chains, path)

    def refit(self, last: bool) -> None:
        super().refit(last)
        if not self.settings.leapfrog_steps:
            least = min(round(_SHORTEST / self.step_size), _MOST_STEPS)
            self.leapfrog_steps = max(self.leapfrog_steps, least)

    def parameters(self) -> dict[str, Any]:
        return super().parameters() | {"iterations": self._iterations}

    def state(self) -> dict[str, Any]:
        return super().state() | {"fermions": to_tree(self.tuning), "iterations": self._iterations}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        saved, self._iterations = from_tree(FermionTuning, state["fermions"]), state["iterations"]
        self.tuning = saved.part(self.setup.rows(len(saved.logs)))
