"""The layout of matrices on a thermal circle: the lanes hold eight sites, or modes, of one chain.

The mass and the drift are those of `spaces/whitening.py`, and the moves of the angles those of
`moves/angles.py`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmmc.backends.batch import ACCEPTED, END, ENERGY, KINETIC, PART, PROBABILITY, RATE, Batch
from torchmmc.backends.kernels.addresses import array_at
from torchmmc.backends.kernels.angles import Pairs, update
from torchmmc.backends.kernels.hmc import END_PART, HASTINGS, Flow
from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    LANES,
    Slots,
    filled,
    if_less,
    load,
    minus,
    plus,
    root,
    store,
)
from torchmmc.backends.kernels.modes import Grid, lane_sum, means, remove_traces, slopes
from torchmmc.backends.kernels.placing import Images, copy_slots, is_due, random_image
from torchmmc.backends.kernels.random import fill_normal, uniform
from torchmmc.data import Array

_ANGLES, _HOLONOMY = 1, 2  # the records of the two moves of the angles


class Whitened(NamedTuple):
    """The `angles`, with the K of each mode of one matrix and the σ of each mode of all."""

    angles: Array
    stiffness: Slots
    scales: Slots


class Held(NamedTuple):
    """For each chain, what a trajectory holds fixed.

    Attributes:
        mass_terms: (chains, 2, matrices), as in `Whitening`.
        path, spring: each chain's s and the spring, as in `Whitening`; no s for the model itself.
    """

    angles: Array
    mass_terms: Array
    path: Array
    spring: float


class AngleRules(NamedTuple):
    """How the angles move, as in `AngleTable`. Without a gauge field there are no `tests`."""

    free: Pairs
    widths: Array
    updates: NDArray[np.int64]
    sweeps: int
    tests: int


class Sites(NamedTuple):
    """The layout with eight sites of one chain in the lanes. `hmc.py` describes its methods.

    Attributes:
        own: the mass terms of the chain that is in the lanes.
        now, before: the latter is restored if a move of the angles is rejected.
    """

    grid: Grid
    held: Held
    rules: AngleRules
    images: Images
    own: Array
    now: Whitened
    before: Whitened
    gradient: Slots
    kinetic_pairs: Pairs
    room: Array

    def enter(self, flow: Flow, first: int, chains: int) -> None:
        for i in range(self.grid.n):
            self.now.angles[i] = self.held.angles[first, i]
        for matrix in range(self.own.shape[1]):
            for k in range(2):
                self.own[k, matrix] = self.held.mass_terms[first, k, matrix]
        _whiten(self.grid, self.held, first, self.now)

    def launch(self, flow: Flow, chains: int) -> None:
        grid, total = self.grid, filled(load(flow.u, 0), 0)
        column = array_at(flow.u.ctypes.data, np.float64, (flow.u.size, 1))
        fill_normal(flow.states, 1, column, flow.u.size)
        remove_traces(grid, flow.u)
        entries = len(grid.traceless) * grid.n**2
        for group in range(len(flow.u) // entries):
            for slot in range(group * entries, (group + 1) * entries):
                noise = load(flow.u, slot) * load(grid.turns, 3 * group + 2)
                store(flow.u, slot, noise * load(self.now.scales, slot))
                store(flow.x, slot, load(flow.here, slot))
                total = plus(total, noise, noise)
        remove_traces(grid, flow.x)  # they are rounding, which could grow step by step
        flow.numbers[KINETIC, 0] = -lane_sum(grid.room, total) / 2

    def advance(self, flow: Flow, kicked: bool, kick: Any, drift: Any) -> None:
        size, count = self.grid.n**2, self.own.shape[1]
        for matrix in range(len(flow.x) // size):
            mass, first = self.own[1, matrix % count], matrix // count * size
            for e in range(size):
                slot = matrix * size + e
                x, u, variance = load(flow.x, slot), load(flow.u, slot), load(self.now.scales, slot)
                variance *= variance
                if kicked:
                    u = minus(u, kick * variance, minus(load(self.gradient, slot), x, mass))
                pull = (load(self.now.stiffness, first + e) + mass) * (variance * drift)
                middle = plus(x, u, drift * 0.5) / (1 + pull * (drift * 0.25))
                store(flow.x, slot, 2 * middle - x)
                store(flow.u, slot, minus(u, pull, middle))

    def accelerate(self, flow: Flow, chains: int) -> None:
        slopes(self.grid, flow.force, flow.x, self.gradient)

    def land(self, flow: Flow, chains: int) -> None:
        total = filled(load(flow.u, 0), 0)
        for slot in range(len(flow.u)):
            noise = load(flow.u, slot) / load(self.now.scales, slot)
            total = plus(total, noise, noise)
        flow.numbers[KINETIC, 0] += lane_sum(self.grid.room, total) / 2
        flow.numbers[HASTINGS, 0] = 0

    def evaluate(self, flow: Flow, chains: int) -> None:
        now = flow.numbers
        means(self.grid, flow.energy, flow.x, now[END_PART, :1])
        now[END, 0] = now[END_PART, 0] + _kinetic(self.grid, self.now.stiffness, flow.x)

    def other_moves(self) -> int:
        return self.rules.tests + 1

    def propose_other(self, flow: Flow, batch: Batch, move: int, time: int, first: int) -> bool:
        """Move the angles at fixed matrices, or at fixed coordinates; or try an image."""
        grid, rules, now = self.grid, self.rules, flow.numbers
        on_path, record = len(self.held.path) > 0, batch.records[first, time]
        if move == 0 and rules.tests:
            pairs, rule = self.kinetic_pairs, (rules.widths[first, 0], rules.sweeps, on_path)
            _kinetic_pairs(grid, self.held.path[first] if on_path else 1.0, flow.here, pairs)
            _, rate, last = update(self.now.angles, self.room, pairs, 0, rule, flow.states)
            record[_ANGLES, ACCEPTED], record[_ANGLES, PROBABILITY] = last, rate
            _whiten(grid, self.held, first, self.now)
            now[ENERGY, 0] = now[PART, 0] + _kinetic(grid, self.now.stiffness, flow.here)
        if move < rules.tests:
            _copy(self.now, self.before)
            rule = rules.widths[first, 1], rules.updates[first], on_path
            change, rate, _ = update(
                self.now.angles, self.room, rules.free, first, rule, flow.states
            )
            _whiten(grid, self.held, first, self.now)
            record[_HOLONOMY, RATE] = rate
            now[HASTINGS, 0] = change + _rescale(grid, self.before.scales, self.now.scales, flow)
            return True
        for i in range(grid.n):  # the last move leaves them alone
            batch.angles[first, time, i] = self.now.angles[i]
        if is_due(self.images, batch.first + time):
            shape = grid.sites, batch.start.shape[2]
            random_image(self.images, uniform(flow.states, 0), shape, 0, flow.here, flow.x)
            now[HASTINGS, 0] = 0
            return True
        return False

    def conclude(self, flow: Flow, batch: Batch, move: int, time: int, first: int) -> None:
        if move < self.rules.tests:
            for column in (ACCEPTED, PROBABILITY):
                batch.records[first, time, _HOLONOMY, column] = flow.numbers[column, 0]
            if not flow.numbers[ACCEPTED, 0]:
                _copy(self.before, self.now)


@jit
def _copy(source: Whitened, target: Whitened) -> None:
    copy_slots(source.stiffness, target.stiffness)
    copy_slots(source.scales, target.scales)
    for i in range(len(source.angles)):
        target.angles[i] = source.angles[i]


@jit
def _whiten(grid: Grid, held: Held, chain: int, state: Whitened) -> None:
    """Compute K and σ from the angles."""
    n, (first, second), mass_terms = grid.n, grid.harmonics, held.mass_terms[chain, 0]
    s = held.path[chain] if len(held.path) else 1.0
    spring = (1 - s) * held.spring / grid.sites
    for i in range(n):
        for j in range(n):
            half = s * (state.angles[i] - state.angles[j]) / (2 * grid.sites)
            cosine, sine = math.cos(half), math.sin(half)
            for g in range(len(grid.room) // 2):
                moving = load(grid.turns, 3 * g)  # zero for the static mode
                square = moving * cosine + load(grid.turns, 3 * g + 1) * sine
                square *= square
                stiffness = square * (8 * second * square - 2 * first - 8 * second)
                stiffness = if_less(0, moving, stiffness * (1 / (s * s)), stiffness + spring)
                store(state.stiffness, (g * n + i) * n + j, stiffness)
                for matrix in range(len(mass_terms)):
                    slot = ((g * len(mass_terms) + matrix) * n + i) * n + j
                    store(state.scales, slot, 1 / root(stiffness + mass_terms[matrix]))


@jit
def _kinetic(grid: Grid, stiffness: Slots, modes: Slots) -> float:
    """The kinetic term of the action."""
    size, count, total = grid.n**2, len(grid.traceless), filled(load(modes, 0), 0)
    for matrix in range(len(modes) // size):
        for e in range(size):
            y = load(modes, matrix * size + e)
            total = plus(total, y * y, load(stiffness, matrix // count * size + e))
    return lane_sum(grid.room, total) / 2


@jit
def _rescale(grid: Grid, old: Slots, new: Slots, flow: Flow) -> float:
    """Set x to the modes that have the same whitened coordinates. It returns the log Jacobian."""
    total = 0.0
    for first in range(0, len(old), grid.n):  # so few ratios cannot overflow
        product = filled(load(old, 0), 1)
        for slot in range(first, first + grid.n):
            ratio = load(new, slot) / load(old, slot)
            store(flow.x, slot, ratio * load(flow.here, slot))
            product *= ratio
        store(grid.room, 0, product)
        whole = 1.0
        for lane in range(LANES):
            whole *= grid.room[0, lane]
        total += math.log(whole)
    return total


@jit
def _kinetic_pairs(grid: Grid, s: float, modes: Slots, pairs: Pairs) -> None:
    """How the kinetic term depends on each pair of angles, at these modes."""
    n, count, waves = grid.n, len(grid.traceless), pairs.waves[0]
    pairs.frequency[0] = s / grid.sites
    for i in range(n):
        for j in range(i):
            first = second = 0j
            for g in range(len(grid.room) // 2):
                forth = back = filled(load(modes, 0), 0)
                for matrix in range(g * count, (g + 1) * count):
                    y = load(modes, (matrix * n + i) * n + j)
                    z = load(modes, (matrix * n + j) * n + i)
                    forth, back = plus(forth, y, y), plus(back, z, z)
                sine, cosine = load(grid.turns, 3 * g), load(grid.turns, 3 * g + 1)
                widened = if_less(0, sine, 1 / (s * s), 1)
                forth, back = forth * widened, back * widened
                for h in range(len(waves)):
                    sine, cosine = 2 * sine * cosine, cosine * cosine - sine * sine
                    real = lane_sum(grid.room, cosine * (forth + back))
                    wave = complex(real, lane_sum(grid.room, sine * (forth - back)))
                    first, second = (first, second + wave) if h else (first + wave, second)
            for h in range(len(waves)):
                waves[h, i, j] = grid.harmonics[h] / 2 * (second if h else first)
                waves[h, j, i] = waves[h, i, j].conjugate()
