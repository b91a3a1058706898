"""Walkers: short chains that each have a step size of their own, as scouts and nodes need.

They take the same steps of HMC as a sampler's chains do.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.metropolis import Outcome
from torchmmc.backends.system import Plan, Steps, System, one_step
from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.hermitian import dot, per_chain
from torchmmc.moves.angles import AngleMoves, AngleTuning, around_a_background, free_pairs
from torchmmc.moves.effective_masses import (
    are_far_from_zero,
    circle_of,
    fit_masses,
    log_mass_changes,
    set_masses,
)
from torchmmc.moves.rhmc import INTEGRATOR, FermionTuning, Trajectory
from torchmmc.moves.tuner import Aim, Tuner
from torchmmc.randomness import normal
from torchmmc.saving import Tagged, stored
from torchmmc.spaces.state import State
from torchmmc.spaces.whitening import QUARTER_TURN
from torchmmc.targets.target import Target

# A walker's surroundings keep changing, so its gain does not fade away.
_SCOUT_AIM, _CIRCLE_AIM = Aim(0.7, 1.5, 0.3), Aim(0.8, 2.0, 0.4)
_SHAKE = 1e-3  # of a start's size, so that it does not sit on a saddle
_STEP_RANGE, _BISECTIONS = 1e9, 7  # the first step size lies between this and its inverse
_CALM_ERROR = 0.5  # the ΔH of one step that this first size allows
_LONGEST, _LONGEST_IN_TIME = 12, 8  # steps of the integrator
# A walker whose S falls by this many times its fluctuation is sinking, and may lose this share of
# the fall to the integrator's error.
_SINKING, _SINKING_ERROR = 4.0, 0.05
# Beside a wall, most trajectories may end beyond it, however short their steps. Each counts as
# this acceptance, and enters the running share of such ones with this weight.
_AT_A_WALL, _AT_A_WALL_IN_TIME, _WALL_MEMORY = 0.64, 0.7, 0.05
_CORNERED = 0.8  # from this share on, a scout might not move again, and such a one counts as zero
# Walkers in time, of whose trajectories walls stop this share, make so many shorter ones instead.
_OFTEN_WALLED, _PIECES = 0.25, 4
_FIRST_SIZE_IN_TIME = 0.1  # the modes have a frequency near 1, so this is cautious
_MASS_GAINS, _EARLY_STEPS = (0.5, 0.1), 16  # a scout's masses follow it fast at first, then calmly
_SHORTEST, _LENGTH_JITTER = 0.6, 0.6  # of a quarter turn; a varying length avoids resonances
_FAR_TURNS = 6
_FERMION_TURNS = 2  # beside the solves at its ends, a longer trajectory costs little more
_MOST_TURN = 1.2  # quarter turns, beyond which a trajectory only comes back


def checked_step(
    target: Target,
    system: System,
    start: Tensor,
    energy: Tensor,
    sizes: Any,
    length: Any,
    generator: torch.Generator,
) -> Steps:
    """`one_step`, in which only torch may say that there is a wall."""
    return _with_walls_checked(target, one_step(system, start, energy, sizes, length, generator))


def _with_walls_checked(target: Target, steps: Steps) -> Steps:
    if target.compiled and (stopped := steps.stopped).any():
        target.compilation.confirm(
            target.space.at_sites(steps.hmc.proposed[stopped][:2], every=True)
        )
    return steps


@dataclass
class Walkers(Tagged):
    """Short chains, each with its own step size.

    `walled` is, for each, the share of its recent trajectories that ended beyond a wall.
    """

    points: Tensor = stored("points")
    tuner: Tuner = stored("tuner")
    walled: Tensor = stored("walled")

    def part(self, rows: list[int]) -> Self:
        own = self.points[rows], self.tuner.part(rows), self.walled[rows]
        return replace(self, points=own[0], tuner=own[1], walled=own[2])

    def explore(
        self, target: Target, number: int, chance: float, generator: torch.Generator
    ) -> None:
        """A scout's step. The first ones are short, or they would throw it over its barriers."""
        raise NotImplementedError


@dataclass
class MatrixWalkers(Walkers, tag="matrices"):
    """Walkers among matrices. They share one mass, which the last two fields describe."""

    knots: Array = stored("knots")
    trace_mass: float = stored("trace_mass", 1.0)
    _mass: Mass | None = None

    @classmethod
    def at(
        cls, target: Target, starts: Tensor, accelerated: bool, generator: torch.Generator
    ) -> Self:
        """Walkers at these starts, at all of which the action must be finite."""
        size = starts.flatten(1).square().mean(1).sqrt()
        size = per_chain(torch.where(size > 0, size, size.max()), starts)
        shaken = starts + _SHAKE * size * normal(generator, starts.shape)
        starts = shaken.where(per_chain(target.fast_energy(shaken).isfinite(), starts), starts)
        # Starts may be far stiffer than their vacua, and light traces would then hold scouts back.
        trace_mass = max(target.masses.of_traces(starts), 1)
        starts = target.space.physical(starts) if trace_mass > 1 else starts
        energy = target.fast_energy(starts)
        typical = starts[energy.argsort(stable=True)[: len(starts) // 2 + 1]]
        knots = target.masses.knots(typical) if accelerated else np.zeros((2, 0))
        made = cls(starts, Tuner(np.ones(len(starts))), torch.zeros_like(energy), knots, trace_mass)
        for span in _STEP_RANGE ** (0.5 ** np.arange(1, _BISECTIONS + 1)):
            calm = made._tried(target, energy, 1, generator).error.abs() < _CALM_ERROR
            made.tuner.size *= np.where(calm.cpu().numpy(), span, 1 / span)
        made.tuner.size /= 2
        return made

    def mass(self, target: Target) -> Mass:
        self._mass = self._mass or target.masses.mass(self.knots, self.trace_mass)
        return self._mass

    def _tried(
        self, target: Target, energy: Tensor, length: int, generator: torch.Generator
    ) -> Steps:
        state = State(self.points, energy)
        system = target.space.system(target, state, self.mass(target), INTEGRATORS["omelyan"])
        return checked_step(target, system, self.points, energy, self.tuner.size, length, generator)

    def explore(
        self, target: Target, number: int, chance: float, generator: torch.Generator
    ) -> None:
        x, freedoms = self.points, self.points[0].numel()
        widths = (dot(x, self.mass(target).times(x)) / freedoms).sqrt().cpu().numpy()
        length = min(float(np.median(widths / self.tuner.size)), 1 + number / 2, _LONGEST)
        before = target.fast_energy(x)
        steps = self._tried(target, before, math.ceil(max(length, 2) * (0.5 + chance)), generator)
        fall, error = before - steps.end - _SINKING * freedoms**0.5, steps.error.abs()
        sinking, stopped = error < _SINKING_ERROR * fall, steps.stopped
        self.points = steps.hmc.proposed.where(per_chain(steps.hmc.accepted | sinking, x), x)
        quality = torch.where(sinking, 1.0, (-error).exp().nan_to_num(nan=0.0))
        at_a_wall = _AT_A_WALL * (self.walled < _CORNERED).double()
        self.tuner.update(quality.where(~stopped, at_a_wall), _SCOUT_AIM)
        self.walled = self.walled.lerp(stopped.double(), _WALL_MEMORY)


@dataclass
class CircleWalkers(Walkers, tag="circle"):
    """Walkers on a thermal circle. Each has its own `masses` and tuning of the angles.

    With `fermions`, a trajectory moves the angles too, and is their only move.
    """

    masses: Tensor = stored("masses")
    angles: AngleTuning = stored("angles")
    fermions: FermionTuning | None = stored("fermions", None)

    @classmethod
    def at(cls, chains: Chains, generator: torch.Generator) -> Self:
        masses, count = fit_masses(chains, generator), len(chains)
        tuner = Tuner(np.full(count, _FIRST_SIZE_IN_TIME), QUARTER_TURN)
        angles = AngleTuning.first(chains.space.N, count)
        made = cls(chains.points(), tuner, masses.new_zeros(count), masses, angles)
        if chains.target.time_fermions:
            made.fermions = FermionTuning.first(count)
            made.fermions.learn(chains, np.arange(count), 1.0, generator)
        return made

    def part(self, rows: list[int]) -> Self:
        own = replace(super().part(rows), masses=self.masses[rows], angles=self.angles.part(rows))
        return replace(own, fermions=self.fermions and self.fermions.part(rows))

    def _advance(
        self, chains: Chains, plan: Plan, gain: float, generator: torch.Generator
    ) -> Steps:
        if not self.fermions:
            return chains.advance(plan, generator)[0]
        trajectory = Trajectory(chains, self.fermions, rows := np.arange(len(chains)), generator)
        steps = trajectory.tested(plan)
        if gain:
            self.fermions.learn(chains, rows, gain, generator, trajectory.solved.ends)
        return steps

    def explore(
        self, target: Target, number: int, chance: float, generator: torch.Generator
    ) -> None:
        gain = _MASS_GAINS[number >= _EARLY_STEPS]
        self.step(Chains(target, self.points), gain, chance, generator, 1 + number // 2)

    def step(
        self,
        chains: Chains,
        gain: float,
        chance: float,
        generator: torch.Generator,
        longest: int = _LONGEST_IN_TIME,
    ) -> None:
        """Step chains that are at the `points`.

        With a `gain` for the masses they are tuned too, and without one the step is exact.
        """
        plan = self._plan(chains, chance, longest)
        for _ in range(self._pieces - 1):
            self._advance(chains, replace(plan, tables=()), 0, generator)
        steps = _with_walls_checked(chains.target, self._advance(chains, plan, gain, generator))
        if plan.tables and ((far := are_far_from_zero(chains)) or chains.state.path is not None):
            moves = around_a_background(chains, self.angles.orbit.size)[: 1 + far]
            steps.outcomes.extend([move(generator) for move in moves])
        self._end_step(chains, steps, steps.outcomes, gain, generator)

    def tested_step(
        self,
        chains: Chains,
        test: Callable[[Chains], Outcome],
        scale: float,
        gain: float,
        chance: float,
        generator: torch.Generator,
    ) -> None:
        """A step of this `scale`, in which a further `test` of the chains follows each move."""
        plan = self._plan(chains, chance, _LONGEST_IN_TIME if scale == 1 else 1, scale)
        made, outcomes = list[Steps](), list[Outcome]()

        def trajectory() -> Outcome:
            made.append(self._advance(chains, replace(plan, tables=()), gain, generator))
            return made[-1].hmc

        moves: list[Callable[[], Outcome]] = [trajectory] * self._pieces
        for table in cast(list[AngleMoves], plan.tables):
            moves.append(partial(table.at_fixed_matrices, chains, generator))
            moves.append(partial(table.at_fixed_coordinates, chains, generator))
            if are_far_from_zero(chains):
                own = around_a_background(chains, self.angles.orbit.size)
                moves += [partial(move, generator) for move in own]
        for move in moves:
            old = chains.state
            outcomes.append(move())
            chains.state = old.updated(chains.state, test(chains))
        self._end_step(chains, made[-1], outcomes[len(made) - 1 :], gain, generator)

    def share_tuning(self) -> None:
        """Give all walkers the same tuning, which should suit wherever any of them is."""
        self.masses = self.masses.log().mean(0).exp().expand_as(self.masses).clone()
        for tuner in (self.tuner, *vars(self.angles).values()):
            tuner.size = np.broadcast_to(np.quantile(tuner.size, 0.25, 0), tuner.size.shape).copy()
        if self.fermions:
            self.fermions.logs = 0 * self.fermions.logs + self.fermions.logs.mean(0)

    @property
    def _pieces(self) -> int:
        """The trajectories in a step. Beside a wall only short ones are accepted."""
        return _PIECES if self.walled.mean() > _OFTEN_WALLED else 1

    def _plan(self, chains: Chains, chance: float, longest: int, scale: float = 1) -> Plan:
        set_masses(chains, self.masses)
        space, rows, sizes = circle_of(chains), np.arange(len(chains)), self.tuner.size
        # Around a background, the softest modes need many turns of the typical ones.
        turns = _FAR_TURNS if are_far_from_zero(chains) else _FERMION_TURNS if self.fermions else 1
        turn = QUARTER_TURN * turns
        length = min(turn / np.quantile(sizes, 0.25), longest, _LONGEST_IN_TIME / self._pieces)
        length = math.ceil(length * (_SHORTEST + _LENGTH_JITTER * chance))
        sizes = self.masses.new_tensor(sizes.clip(max=_MOST_TURN * turn / length))
        tables = []
        if space.lattice.gauged and not self.fermions:
            table = self.angles.moves(space.N, free_pairs(chains), rows, tests=1)
            tables.append(replace(table, widths=scale * table.widths))
        system = chains.system(Mass(), INTEGRATORS[INTEGRATOR if self.fermions else "omelyan"])
        return Plan(system, scale * sizes, np.array([length]), tables=tables)

    def _end_step(
        self,
        chains: Chains,
        steps: Steps,
        outcomes: list[Outcome],
        gain: float,
        generator: torch.Generator,
    ) -> None:
        self.points = chains.points()
        if gain:
            rates = steps.hmc.probability.where(~steps.stopped, _AT_A_WALL_IN_TIME)
            self.tuner.update(rates, _CIRCLE_AIM)
            self.walled = self.walled.lerp(steps.stopped.double(), _WALL_MEMORY)
            self.masses = self.masses * (gain * log_mass_changes(chains, generator)).exp()
            if outcomes[1:]:
                self.angles.learn(outcomes, np.arange(len(chains)))
