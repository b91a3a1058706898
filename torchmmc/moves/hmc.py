"""Hamiltonian Monte Carlo as a transition, and when it tunes its step size and its length."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.metropolis import Outcome
from torchmmc.backends.system import Plan, Steps, System, one_step
from torchmmc.data import Array
from torchmmc.moves.length import TARGET_ACCEPTANCE, best_length, jittered_steps, probe
from torchmmc.moves.masses import late_steps
from torchmmc.moves.transition import Setup, Step, Transition
from torchmmc.moves.tuner import Aim, Tuner, first_step_size
from torchmmc.saving import from_tree, to_tree
from torchmmc.spaces.matrices import Hermitian

_AIM = Aim(TARGET_ACCEPTANCE)
# Beside a hard wall, chains go far even if most of their trajectories end beyond it. So such a one
# counts as this acceptance, and the length need leave only this share inside.
_AT_A_WALL, _INSIDE = 0.81, 0.3
_GENTLE_STEPS = 20  # at the beginning of warm-up; see `begin`
_CAUTION = 0.8  # the factor on a chain's step size for each divergence in warm-up
_MOST_SECONDS = 0.5  # of one call of many steps, so that Ctrl-C works
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly, and never fall into a period


class Hmc(Transition):
    name = "hmc"
    keys: tuple[str, ...] = ("step_size", "leapfrog_steps", "integrator", "force_precision")
    jitter = 1.0  # of the length, in units of the usual one

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.masses = masses = setup.masses(setup)
        self.keys, self.needs_mass = self.keys + masses.keys, masses.from_vacua
        self.integrator = self.settings.integrator or masses.integrator()
        self.leapfrog_steps = self.settings.leapfrog_steps or masses.first_length
        self.tuner = Tuner(self.settings.step_size or masses.first_step, masses.largest_step)
        self.probes: list[Array] = []
        self._acceptance = self.chains.state.energy  # of the last trajectories, for the tuner
        self.cautions = np.ones(len(self.chains))
        self.gentle_steps = min(_GENTLE_STEPS, setup.window_ends[0] // 2)
        self.probe_steps = late_steps(setup.window_ends, min(max(32 // len(self.chains), 2), 6))

    @property
    def step_size(self) -> float:
        return float(self.tuner.size)

    @property
    def _meets_walls(self) -> bool:
        """Eigenvalues have moves of their own beside a wall, and must not pass each other."""
        return not self.needs_mass and self.chains.target.traits.has_hard_walls

    def _sizes(self, size: float) -> Tensor:
        """Each chain's step size, in proportion to the width of its vacuum.

        One that has diverged may be passing into narrower vacua, and comes down towards their size.
        """
        energy, scales = self.chains.state.energy, self.setup.placement.step_scales
        if isinstance(scales, Tensor) and (self.cautions < 1).any():
            scales = (scales * scales.new_tensor(self.cautions)).maximum(scales.min())
        return torch.full_like(energy, size) * scales

    def _system(self) -> System:
        system = self.chains.system(self.masses.mass, INTEGRATORS[self.integrator])
        if self.setup.mirrors and self.chains.target.traits.even and self.setup.placement.even:
            return replace(system, mirror=cast(Hermitian, self.chains.space).mirror)
        return system

    def plan(self, numbers: range, tables: Sequence[Any] = ()) -> Plan:
        """A plan for the first of these steps: as many as are soon made and fit into the cache."""
        system, count = self._system(), 1
        if len(numbers) > 1:
            forces = self.leapfrog_steps * len(system.integrator.kicks)
            seconds = forces * (
                system.backend.seconds(len(self.chains) * self.chains.space.sites) or 1
            )
            fitting = system.backend.most_visited / self.chains.state.coordinates.numel()
            count += int(min(len(numbers) - 1, _MOST_SECONDS / seconds, fitting))
        chances = (0.5 + self.jitter * (n * _GOLDEN % 1 - 0.5) for n in numbers[:count])
        lengths = [jittered_steps(self.leapfrog_steps, chance) for chance in chances]
        sizes = self._sizes(self.step_size)
        return Plan(system, sizes, np.array(lengths), numbers[0], self.setup.key, tables)

    def _advance(self, plan: Plan, step: Step) -> Steps:
        return self.chains.advance(plan, step.generator)[0]

    def apply(self, step: Step) -> list[Outcome]:
        plan = self.plan(range(step.number, step.number + 1), step.tables)
        steps = self._advance(plan, step)
        step.stats |= steps.stats(self.chains.target.has_walls)
        self._acceptance = steps.hmc.probability
        if step.warming_up and self._meets_walls:
            self._acceptance = self._acceptance.where(~steps.stopped, _AT_A_WALL)
        return steps.outcomes

    def begin(self, generator: torch.Generator) -> None:
        """Find a first step size.

        The first trajectories are short, so that a start sinks into its own vacuum.

        A long one would turn all its excess action into momentum, and throw eigenvalues over
        barriers at random.
        """
        self.masses.begin(generator)
        settings, state = self.settings, self.chains.state
        self.integrator = settings.integrator or self.masses.integrator()
        self.leapfrog_steps = settings.leapfrog_steps or self.masses.first_length
        if settings.step_size is None:
            start = self._system(), state.coordinates, state.energy
            size = first_step_size(
                lambda size: one_step(*start, self._sizes(size), 2, generator).hmc.probability,
                self.step_size,
            )
            # Smaller by as much as the tuner can win back in these steps.
            size *= math.exp(-(1 - _AIM.rate) * self.gentle_steps)
            self.tuner.size = min(size, self.tuner.largest)
        if self.gentle_steps:
            self.leapfrog_steps = settings.leapfrog_steps or 1

    def learn(self, step: Step) -> None:
        if self.settings.step_size is None:
            self.tuner.update(float(self._acceptance.mean()), _AIM)
            if step.number > self.setup.window_ends[0] and any(self.setup.homes):
                self.cautions = self.cautions * _CAUTION ** step.stats["diverging"].cpu().numpy()
        fixed = self.settings.leapfrog_steps or self.masses.brief
        # In a valley the length would grow without end, chasing what another move does better.
        if (
            not fixed
            and step.number in self.probe_steps
            and not any(t.rescales() for t in step.outcomes)
        ):
            self.probes.append(self._probe(step.generator))
        if step.number + 1 == self.gentle_steps:
            self.leapfrog_steps = self.settings.leapfrog_steps or self.masses.first_length
        self.masses.learn(step)

    def _probe(self, generator: torch.Generator) -> Array:
        now = self.integrator, self._sizes(self.step_size), self.leapfrog_steps
        return probe(self.chains, self.masses.mass, *now, generator)

    def refit(self, last: bool) -> None:
        tuned, largest = self.settings.step_size is None, self.masses.largest_step
        self.tuner = Tuner(self.tuner.settled(), largest, min(self.tuner.crossings, 1.0))
        if self.probes:
            now = self.integrator, self.leapfrog_steps, self.masses.overhead()
            inside = _INSIDE if self._meets_walls else TARGET_ACCEPTANCE
            steps = best_length(self.probes, *now, may_overreach=not last, inside=inside)
            self.leapfrog_steps, self.probes = math.ceil(steps), []
            if last and steps % 1 and tuned:  # shorter steps will do
                self.tuner.size = self.tuner.largest = self.step_size * steps / self.leapfrog_steps
        self.chains.confirm_force()
        if (factor := self.masses.refit()) and tuned:
            self.tuner = Tuner(self.step_size * factor, largest)
        self.integrator = self.settings.integrator or self.masses.integrator()

    def freeze(self) -> None:
        self.tuner.size, self.probes = self.tuner.settled(), []
        self.masses.freeze()
        self.chains.confirm_force()

    def parameters(self) -> dict[str, Any]:
        own = {key: getattr(self, key) for key in ("integrator", "step_size", "leapfrog_steps")}
        return own | self.masses.parameters()

    def state(self) -> dict[str, Any]:
        rule: dict[str, Any] = {
            "integrator": self.integrator,
            "leapfrog_steps": self.leapfrog_steps,
        }
        rule |= {"probes": self.probes, "tuner": to_tree(self.tuner), "cautions": self.cautions}
        return rule | self.masses.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.masses.restore(state)
        self.integrator = state["integrator"] or self.masses.integrator()
        self.leapfrog_steps, self.probes = state["leapfrog_steps"], state["probes"]
        self.tuner = from_tree(Tuner, state["tuner"])
        self.cautions = state.get("cautions", self.cautions)
