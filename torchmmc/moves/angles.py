"""The moves of the holonomy, and their tuning. The updates of its angles run on the host.

At fixed matrices the action of the angles is a sum over pairs, so many updates cost little. But
the matrices hold the angles back. At fixed whitened coordinates they give way, as they would in a
free model. The updates then follow that model's exact action, and one accept test corrects for
the difference.

The kernels know nothing of a user's term in the holonomy, so that enters by accept tests in torch.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.kernels.angles import CHANGE, LAST, SHARE, Pairs, update_all
from torchmmc.backends.metropolis import Outcome, metropolis
from torchmmc.backends.system import AngleTable
from torchmmc.chains.chains import Chains
from torchmmc.data import Array, Rows
from torchmmc.moves.effective_masses import are_far_from_zero, circle_of, pooled
from torchmmc.moves.gauge_field import as_a_matrix
from torchmmc.moves.orbits import ORBIT_STEPS, largest_orbit_step, orbit_hmc
from torchmmc.moves.transition import Setup, Step, Transition
from torchmmc.moves.tuner import Aim, Tuner
from torchmmc.randomness import kernel_key, uniform
from torchmmc.saving import from_tree, stored, to_tree
from torchmmc.spaces.circle import Field, around_zero
from torchmmc.spaces.time_lattice import angle_repulsion, modes_of, with_mean_of

_POINTS = 129  # of the free model's table
_SWEEPS = 3  # at fixed matrices
_MOST_SWEEPS = 20  # at fixed coordinates; by then the angles have forgotten their start
_SHIFTING, _LEAST_SHIFT = 0.3, 0.03  # the share of shifts of all angles; N times the shortest
_WIDEST = 7.0  # an update that reaches around the circle
# The masses change all through warm-up, so the gains must not fade away.
_UPDATE_AIM, _TEST_AIM, _ORBIT_AIM = Aim(0.45, 1, 0.12), Aim(0.5, 1, 0.12), Aim(0.7, 4, 0.35)
_TESTS = 2  # in a step of a sampler
_ORBIT_INTERVALS = 4, 64  # the least and the most steps between two moves along the orbit
_STEP_BY_TORCH = 8e-4  # seconds, for each of the ten or so forces of a compiled step


def free_pairs(chains: Chains) -> Pairs:
    """What the matrices of a free model add for a pair of angles, once they are integrated out."""
    own = circle_of(chains).whitening(chains.state)
    grid = own.angles.new_tensor(np.linspace(0, 2 * np.pi, _POINTS))
    stiffness = own.stiffness_at(grid.expand(len(chains), 1, -1))
    table = (stiffness + own.mass_terms[:, :1]).log_().sum((1, 2, 3)).cpu().numpy()
    return Pairs(table, np.zeros((len(table), 0, 0, 0), complex), np.zeros(len(table)))


def _kinetic_pairs(chains: Chains) -> Pairs:
    space, modes = circle_of(chains), chains.state.coordinates
    own, (count, sites, _, n, _) = space.whitening(chains.state), modes.shape
    powers = modes.square().sum(2) / own.narrowing[:, :, 0].square()
    harmonics = np.array(space.lattice.harmonics(n))[:, None]
    turns = np.outer(1 + np.arange(len(harmonics)), np.arange(sites)) * 2 * np.pi / sites
    waves = (harmonics / 2 * np.exp(1j * turns)) @ powers.flatten(2).cpu().numpy()
    waves = waves.reshape(count, -1, n, n)
    path = np.ones(count) if own.path is None else own.path.cpu().numpy()
    return Pairs(np.zeros((count, 0)), waves + waves.conj().swapaxes(2, 3), path / sites)


def _updated(
    old: Field, pairs: Pairs, widths: Array, counts: Rows, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """The new angles, and what the kernel says of each chain."""
    angles, key = old.angles.cpu().numpy().copy(), kernel_key(generator)
    result = update_all(angles, pairs, widths.copy(), counts, old.path is not None, key)
    return with_mean_of(old.angles, old.angles.new_tensor(angles)), old.angles.new_tensor(result)


def _updated_with_term(
    state: Field, pairs: Pairs, widths: Array, generator: torch.Generator
) -> tuple[Tensor, Outcome]:
    """Single updates, and shifts of all angles alike, each with an accept test for the term.

    They come in a random order, so the whole is reversible.
    """
    (count, n), term = state.angles.shape, cast(Tensor, state.term_at(state.angles))
    rates, tried = torch.zeros_like(term), torch.zeros_like(term)
    for _ in range(2 * (n + 1)):
        updated, result = _updated(state, pairs, widths, np.ones(count, np.int64), generator)
        coin, scale, step = uniform(generator, (3, count))
        shifts, step = coin < _SHIFTING, math.pi * (2 * step - 1) * (_LEAST_SHIFT / n) ** scale
        angles = around_zero(state.angles + step[:, None]).where(shifts[:, None], updated)
        new = cast(Tensor, state.term_at(angles))
        test = metropolis("angles", state.angles, angles, term - new, new, generator)
        state = replace(state, angles=test.choose(angles, state.angles))
        term, tried = test.choose(new, term), tried + ~shifts
        rates += test.probability * result[:, SHARE] * ~shifts
    accepted = test.accepted & (shifts | (result[:, LAST] > 0))
    return state.angles, Outcome("angles", rates / tried.clamp(min=1), accepted)


class AngleMoves(AngleTable):
    """The two moves of the angles in torch. `backends/kernels/sites.py` has the same ones."""

    def at_fixed_matrices(self, chains: Chains, generator: torch.Generator) -> Outcome:
        """Update the angles at fixed matrices.

        Its `probability` is the rate of all updates, and `accepted` the verdict on the last.
        """
        own = chains.state, _kinetic_pairs(chains), self.widths[:, 0]
        if chains.state.term:
            angles, outcome = _updated_with_term(*own, generator)
        else:
            angles, result = _updated(*own, np.full(len(chains), self.sweeps), generator)
            outcome = Outcome("angles", result[:, SHARE], result[:, LAST] > 0)
        chains.state = circle_of(chains).changed(chains.state, angles=angles)
        return outcome

    def at_fixed_coordinates(self, chains: Chains, generator: torch.Generator) -> Outcome:
        """Update the angles at fixed whitened modes, and test that once.

        The updates are reversible for the repulsion and the free pairs.
        """
        space, old = circle_of(chains), chains.state
        angles, result = _updated(old, self.free, self.widths[:, 1], self.updates, generator)
        before = space.whitening(old)
        ratios = (replace(before, angles=angles).variances / before.variances).sqrt_()
        new = space.with_modes(chains.terms, old, ratios * old.coordinates, angles=angles)
        way_back = result[:, CHANGE] - angle_repulsion(angles) + angle_repulsion(old.angles)
        log_hastings = way_back + ratios.log_().flatten(1).sum(1)
        outcome = chains.attempt("holonomy", new, log_hastings, generator)
        return replace(outcome, updates=result[:, SHARE])

    def attempt(self, chains: Chains, number: int, generator: torch.Generator) -> list[Outcome]:
        first = self.at_fixed_matrices(chains, generator)
        return [
            first,
            [self.at_fixed_coordinates(chains, generator) for _ in range(self.tests)][-1],
        ]


def along_the_orbit(chains: Chains, sizes: Any, generator: torch.Generator) -> Outcome:
    """X → UXU† at fixed angles, which V does not see. Far from zero, HMC is slow at it."""
    space, old = circle_of(chains), chains.state
    own = space.whitening(old)
    outcome = orbit_hmc(
        lambda packed: own.kinetic_term(modes_of(packed)),
        lambda packed: modes_of(own.stiffness * modes_of(packed)),
        modes_of(old.coordinates),
        sizes,
        ORBIT_STEPS,
        generator,
    )
    modes = outcome.choose(modes_of(outcome.proposed), old.coordinates)
    chains.state = space.changed(old, coordinates=modes)
    return outcome


def around_a_background(chains: Chains, sizes: Any) -> list[Callable[[torch.Generator], Outcome]]:
    """The moves that matrices far from zero need. `sizes` are those along the orbit."""
    return [partial(along_the_orbit, chains, sizes), partial(as_a_matrix, chains)]


@dataclass
class AngleTuning:
    """The widths and numbers of the angles' updates.

    There is one row for each set of chains that share their tuning. `rows` has that of each chain.

    Attributes:
        widths: (rows, 2), of the updates of either move.
        updates: how many come before one accept test.
        orbit: the step sizes along the orbit.
    """

    widths: Tuner = stored("widths")
    updates: Tuner = stored("updates")
    orbit: Tuner = stored("orbit")

    @classmethod
    def first(cls, n: int, rows: int) -> Self:
        return cls(
            Tuner(np.full((rows, 2), 2 / n), _WIDEST),
            Tuner(np.full(rows, float(n)), _MOST_SWEEPS * (n + 1)),
            Tuner(np.full(rows, 0.1 / n), largest_orbit_step(n)),
        )

    def part(self, rows: Any) -> "AngleTuning":
        return AngleTuning(*(each.part(rows) for each in vars(self).values()))

    def moves(self, n: int, free: Pairs, rows: Rows, tests: int) -> AngleMoves:
        updates = self.updates.size[rows].round().clip(min=1).astype(np.int64)
        return AngleMoves(free, self.widths.size[rows], updates, _SWEEPS * (n + 1), tests)

    def learn(self, outcomes: Iterable[Outcome], rows: Rows) -> None:
        named, count = {outcome.name: outcome for outcome in outcomes}, len(self.updates.size)
        test = named["holonomy"]
        rates = torch.stack([named["angles"].probability, cast(Tensor, test.updates)], 1)
        self.widths.update(pooled(rates, rows, count, _UPDATE_AIM.rate), _UPDATE_AIM)
        self.updates.update(pooled(test.probability, rows, count, _TEST_AIM.rate), _TEST_AIM)
        self.updates.size = self.updates.size.clip(min=1)
        if turn := named.get("orbit"):
            self.orbit.update(pooled(turn.probability, rows, count, _ORBIT_AIM.rate), _ORBIT_AIM)


class Angles(Transition):
    """The transition of the gauge field.

    Its moves of the angles join HMC's steps. The one along the orbit is made now and then.
    """

    name = "angles"
    reported = ("angles", "holonomy", "orbit", "field")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.homes = setup.homes
        self.tuning = AngleTuning.first(self.chains.space.N, self.homes.max() + 1)
        self._known: tuple[Tensor, Pairs, bool] | None = None

    def _of_the_masses(self) -> tuple[Tensor, Pairs, bool]:
        """The masses, their free pairs, and whether they are those of matrices far from zero."""
        masses = self.chains.state.masses
        if not (self._known and (self._known[0] is masses or torch.equal(self._known[0], masses))):
            self._known = masses, free_pairs(self.chains), are_far_from_zero(self.chains)
        return self._known

    def table(self) -> AngleMoves:
        return self.tuning.moves(self.chains.space.N, self._of_the_masses()[1], self.homes, _TESTS)

    def apply(self, step: Step) -> list[Outcome]:
        if self.rests(step.number):
            return []
        moves = around_a_background(self.chains, self.tuning.orbit.size[self.homes])
        return [move(step.generator) for move in moves]

    def learn(self, step: Step) -> None:
        self.tuning.learn(itertools.chain(*step.outcomes.values()), self.homes)

    def rests(self, number: int) -> bool:
        return not self._of_the_masses()[2] or number % self._orbit_interval(number) > 0

    def _orbit_interval(self, number: int) -> int:
        """The number of steps between two moves along the orbit.

        That move takes a whole step through torch, which must not outweigh the compiled ones.
        """
        compiled = self.chains.terms.compilation.backend
        seconds = compiled.seconds(self.chains.space.sites)
        if number < self.setup.warmup or not seconds:
            return _ORBIT_INTERVALS[0]
        return int(np.clip(_STEP_BY_TORCH / seconds / len(self.chains), *_ORBIT_INTERVALS))

    def parameters(self) -> dict[str, Any]:
        return {"angle_updates": round(float(self.tuning.updates.size[self.homes[0]]))}

    def state(self) -> dict[str, Any]:
        return dict(to_tree(self.tuning))

    def restore(self, state: dict[str, Any]) -> None:
        saved = from_tree(AngleTuning, state)
        self.tuning = saved.part(self.setup.rows(len(saved.updates.size)))
