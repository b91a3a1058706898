"""Whole steps of one chain on a thermal circle, as `moves/mechanics.py` makes them in torch."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmmc.backends.kernels.angles import Pairs, update
from torchmmc.backends.kernels.hmc import (
    ACCEPTED,
    END,
    ERROR,
    HELD,
    KINETIC,
    accepts,
    is_most_refused,
)
from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import LANES, Slots, filled, load, minus, plus, root, store
from torchmmc.backends.kernels.machine import Machine
from torchmmc.backends.kernels.modes import (
    Grid,
    into_lanes,
    lane_sum,
    means,
    out_of_lanes,
    remove_traces,
    slopes,
)
from torchmmc.backends.kernels.random import fill_normal, stream, uniform
from torchmmc.data import Array

# Further columns of a step's record. HELD is the potential's part of S, and this the kinetic part.
KINETIC_ACTION, ANGLES, HOLONOMY, COLUMNS = range(HELD + 1, HELD + 5)


class Rules(NamedTuple):
    """The same for all chains.

    Attributes:
        jitter: of the step size, and the share and factor of the cautious ones.
        tests: of the angles at fixed coordinates, in a step; zero without a gauge field.
        sweeps: the number of their updates at fixed matrices.
        images: (G, D + 1); for each matrix the signed number from 1 of the one that it becomes,
            and last −1 to transpose them. One is tried in every `interval`-th step.
    """

    key: int
    first: int
    lengths: NDArray[np.int64]
    jitter: tuple[float, float, float]
    drifts: Array
    kicks: Array
    tests: int
    sweeps: int
    images: NDArray[np.int64]
    interval: int


class Tuning(NamedTuple):
    """For each chain. `mass_terms` are as in `Whitening`, and the rest as in `AngleTuning`."""

    step_sizes: Array
    mass_terms: Array
    widths: Array
    updates: NDArray[np.int64]
    free: Pairs


class State(NamedTuple):
    """`stiffness` has a slot for each group and entry of one matrix, and `parts` are those of S."""

    modes: Slots
    scales: Slots
    stiffness: Slots
    angles: Array
    parts: Array  # the potential, and the kinetic term


class Work(NamedTuple):
    """`noise` is the `momentum` as one column."""

    grid: Grid
    value: Machine
    force: Machine
    position: Slots
    momentum: Slots
    noise: Slots
    gradient: Slots
    kinetic_pairs: Pairs
    angles: Array
    states: Slots


@jit
def _whiten(grid: Grid, state: State, mass_terms: Array) -> None:
    n, (first, second) = grid.n, grid.harmonics
    for i in range(n):
        for j in range(n):
            half = (state.angles[i] - state.angles[j]) / (2 * grid.sites)
            cosine, sine = math.cos(half), math.sin(half)
            for g in range(len(grid.room) // 2):
                square = load(grid.turns, 3 * g) * cosine + load(grid.turns, 3 * g + 1) * sine
                square *= square
                stiffness = square * (8 * second * square - 2 * first - 8 * second)
                store(state.stiffness, (g * n + i) * n + j, stiffness)
                for matrix in range(len(mass_terms)):
                    slot = ((g * len(mass_terms) + matrix) * n + i) * n + j
                    store(state.scales, slot, 1 / root(stiffness + mass_terms[matrix]))


@jit
def _kinetic(grid: Grid, state: State) -> float:
    size, count, total = grid.n**2, len(grid.traceless), filled(load(state.modes, 0), 0)
    for matrix in range(len(state.modes) // size):
        for e in range(size):
            y = load(state.modes, matrix * size + e)
            total = plus(total, y * y, load(state.stiffness, matrix // count * size + e))
    return lane_sum(grid.room, total) / 2


@jit(merged=True)
def _evaluate(work: Work, state: State) -> float:
    """S of the state's modes, without the repulsion."""
    means(work.grid, work.value, state.modes, state.parts[:1])
    state.parts[1] = _kinetic(work.grid, state)
    return state.parts[0] + state.parts[1]


@jit
def _copy(source: Slots, target: Slots) -> None:
    for slot in range(len(source)):
        store(target, slot, load(source, slot))


@jit
def _take(state: State, new: State) -> None:
    _copy(new.modes, state.modes)
    state.parts[0], state.parts[1] = new.parts[0], new.parts[1]


@jit
def _rotate(work: Work, state: State, masses: Array, time: float, modes: Slots) -> float:
    """It sets the `modes` too, and returns the kinetic energy."""
    size, total = work.grid.n**2, filled(load(modes, 0), 0)
    for matrix in range(len(modes) // size):
        mass, first = masses[matrix % len(masses)], matrix // len(masses) * size
        for e in range(size):
            slot = matrix * size + e
            x, p, scale = (
                load(work.position, slot),
                load(work.momentum, slot),
                load(state.scales, slot),
            )
            pull = (load(state.stiffness, first + e) + mass) * (scale * scale * time)
            middle = plus(x, p, time / 2) / (1 + pull * (time / 4))
            x, p = 2 * middle - x, minus(p, pull, middle)
            store(work.position, slot, x)
            store(work.momentum, slot, p)
            store(modes, slot, x * scale)
            total = plus(total, p, p)
    return lane_sum(work.grid.room, total) / 2


@jit(merged=True)
def _trajectory(
    work: Work, rules: Rules, state: State, new: State, size: float, steps: int, masses: Array
) -> float:
    """To `new`, which shares the state's angles. It returns the change of the kinetic energy."""
    grid, momentum, drifts, kicks = work.grid, work.momentum, rules.drifts, rules.kicks
    entries, matrices = grid.n**2, len(momentum) // grid.n**2
    fill_normal(work.states, 0, work.noise, momentum.size)
    remove_traces(grid, momentum)
    for slot in range(len(momentum)):
        used = load(grid.turns, 3 * (slot // (entries * len(masses))) + 2)
        store(momentum, slot, load(momentum, slot) * used)
        store(work.position, slot, load(state.modes, slot) / load(state.scales, slot))
    before = _rotate(work, state, masses, 0.0, new.modes)
    for stage in range(steps * len(kicks)):
        k = stage % len(kicks)
        drift = drifts[k] + (drifts[-1] if stage and not k else 0.0)
        _rotate(work, state, masses, size * drift, new.modes)
        slopes(grid, work.force, new.modes, work.gradient)
        for matrix in range(matrices):
            mass = masses[matrix % len(masses)]
            for slot in range(matrix * entries, (matrix + 1) * entries):
                pull = minus(load(work.gradient, slot), load(new.modes, slot), mass)
                kick = load(state.scales, slot) * (size * kicks[k])
                store(momentum, slot, minus(load(momentum, slot), kick, pull))
    return _rotate(work, state, masses, size * drifts[-1], new.modes) - before


@jit
def _kinetic_pairs(grid: Grid, modes: Slots, waves: NDArray[np.complex128]) -> None:
    n, count = grid.n, len(grid.traceless)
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
                for h in range(len(waves)):
                    sine, cosine = 2 * sine * cosine, cosine * cosine - sine * sine
                    real = lane_sum(grid.room, cosine * (forth + back))
                    wave = complex(real, lane_sum(grid.room, sine * (forth - back)))
                    first, second = (first, second + wave) if h else (first + wave, second)
            for h in range(len(waves)):
                waves[h, i, j] = grid.harmonics[h] / 2 * (second if h else first)
                waves[h, j, i] = waves[h, i, j].conjugate()


@jit(merged=True)
def _holonomy(work: Work, state: State, new: State, tuning: Tuning, chain: int) -> bool:
    """The move of the angles at fixed coordinates."""
    grid, rule = work.grid, (tuning.widths[chain, 1], tuning.updates[chain], False)
    for i in range(grid.n):
        new.angles[i] = state.angles[i]
    log_ratio = update(new.angles, work.angles, tuning.free, chain, rule, work.states)[0]
    _whiten(grid, new, tuning.mass_terms[chain, 0])
    for first in range(0, len(state.modes), grid.n):  # so few ratios cannot overflow
        product = filled(load(state.modes, 0), 1)
        for slot in range(first, first + grid.n):
            ratio = load(new.scales, slot) / load(state.scales, slot)
            store(new.modes, slot, ratio * load(state.modes, slot))
            product *= ratio
        store(grid.room, 0, product)
        whole = 1.0
        for lane in range(LANES):
            whole *= grid.room[0, lane]
        log_ratio += math.log(whole)
    log_ratio += state.parts[0] + state.parts[1] - _evaluate(work, new)
    if not accepts(work.states, 0, log_ratio, log_ratio):
        return False
    _take(state, new)
    _copy(new.scales, state.scales)
    _copy(new.stiffness, state.stiffness)
    for i in range(grid.n):
        state.angles[i] = new.angles[i]
    return True


@jit
def _image(grid: Grid, element: NDArray[np.int64], modes: Slots, out: Slots) -> None:
    n, count, transposes = grid.n, len(grid.traceless), element[-1] < 0
    for k in range(grid.sites):
        source = (grid.sites - k) % grid.sites if transposes else k
        for matrix in range(count):
            other = (source // LANES * count + abs(element[matrix]) - 1) * n * n
            for i in range(n):
                for j in range(n):
                    y = modes[other + (j * n + i if transposes else i * n + j), source % LANES]
                    slot = ((k // LANES * count + matrix) * n + i) * n + j
                    out[slot, k % LANES] = y if element[matrix] > 0 else -y


@jit(merged=True)
def _hmc(
    work: Work,
    rules: Rules,
    state: State,
    new: State,
    tuning: Tuning,
    chain: int,
    time: int,
    record: Array,
) -> None:
    (jitter, share, factor), states = rules.jitter, work.states
    size = tuning.step_sizes[chain] * (1 + jitter * (2 * uniform(states, 0) - 1))
    size *= factor if uniform(states, 0) < share else 1
    steps, masses = rules.lengths[time], tuning.mass_terms[chain, 1]
    record[KINETIC] = _trajectory(work, rules, state, new, size, steps, masses)
    record[END] = _evaluate(work, new)
    record[ERROR] = record[END] - state.parts[0] - state.parts[1] + record[KINETIC]
    record[ACCEPTED] = accepts(states, 0, -record[ERROR], record[END])
    if record[ACCEPTED]:
        _take(state, new)


@jit
def many_steps(
    work: Work,
    rules: Rules,
    tuning: Tuning,
    state: State,
    other: State,
    chain: int,
    start: Array,
    visited: tuple[Array, Array, Array],
    refused: Array,
    worst: Array,
) -> None:
    """From the modes `start` (sites, E), and the state's angles and potential.

    `visited` gets the modes, the angles and the record of each step. `refused` and `worst` get,
    for each chain, the modes of the proposal that `is_most_refused`, and its ΔH.
    """
    grid, states, (modes, angles, records) = work.grid, work.states, visited
    alike = State(other.modes, state.scales, state.stiffness, state.angles, other.parts)
    into_lanes(start, state.modes)
    _whiten(grid, state, tuning.mass_terms[chain, 0])
    state.parts[1] = _kinetic(grid, state)
    for time in range(len(records)):
        states[0], record = stream(rules.key, rules.first + time, chain), records[time]
        _hmc(work, rules, state, alike, tuning, chain, time, record)
        if is_most_refused(worst, chain, record[ERROR], record[KINETIC]):
            out_of_lanes(alike.modes, refused[chain])
        if rules.tests:
            _kinetic_pairs(grid, state.modes, work.kinetic_pairs.waves[0])
            rule = tuning.widths[chain, 0], rules.sweeps, False
            record[ANGLES] = update(state.angles, work.angles, work.kinetic_pairs, 0, rule, states)[
                2
            ]
            _whiten(grid, state, tuning.mass_terms[chain, 0])
            state.parts[1] = _kinetic(grid, state)
        for _ in range(rules.tests):
            record[HOLONOMY] = _holonomy(work, state, other, tuning, chain)
        if len(rules.images) > 1 and (rules.first + time) % rules.interval == 0:
            element = rules.images[int(uniform(states, 0) * len(rules.images))]
            _image(grid, element, state.modes, alike.modes)
            action = _evaluate(work, alike)
            if accepts(states, 0, state.parts[0] + state.parts[1] - action, action):
                _take(state, alike)
        record[HELD], record[KINETIC_ACTION] = state.parts[0], state.parts[1]
        out_of_lanes(state.modes, modes[time])
        for i in range(grid.n):
            angles[time, i] = state.angles[i]
