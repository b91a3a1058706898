"""Trajectories under a compiled force, for eight chains at a time.

Positions x and velocities u = M⁻¹p are in double precision. The force and M⁻¹ may be single.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    LANES,
    Slots,
    filled,
    if_less,
    load,
    magnitude,
    minus,
    plus,
    store,
)
from torchmmc.backends.kernels.machine import Machine, execute
from torchmmc.backends.kernels.operators import Operator, apply
from torchmmc.backends.kernels.random import fill_normal, stream, uniform
from torchmmc.data import Array

SIZES, STEPS, SPRINGS, CHOICES = range(4)  # the slots of `Flow.own`
# The columns of a step's record: of its trajectory, and then the energy that the chain is left at.
ACCEPTED, ERROR, KINETIC, END, HELD = range(5)
_CALM = 1e4  # a trajectory whose kinetic energy changes by more has diverged


class Flow(NamedTuple):
    """All that a trajectory needs. The vectors have a slot of padding, as `apply` wants.

    Attributes:
        own: for each chain, the size and number of its steps, the stiffness λ of a spring, and
            which mass it has, if there is a choice.
        coasts: whether a force that is NaN counts as zero, as it does beyond a wall. That of a
            polynomial has overflowed.
        centres: none, or the C of the springs' further acceleration −λ(x − C).
    """

    force: Machine
    inverse_mass: Operator
    drifts: Array
    kicks: Array
    coasts: bool
    x: Slots
    u: Slots
    own: Slots
    centres: Slots
    gradient: Slots
    acceleration: Slots
    room: Slots


class Steps(NamedTuple):
    """Whole steps: one for each of the `lengths`, numbered from `first`.

    Attributes:
        jitter: of the step size, and the share and factor of the cautious ones.
        root: it makes velocities of standard normal noise.
        vector, room: to work in, in double precision.
    """

    key: int
    first: int
    lengths: NDArray[np.int64]
    jitter: tuple[float, float, float]
    mirror: bool
    energy: Machine
    root: Operator
    mass: Operator
    vector: Slots
    room: Slots


@jit
def follow(flow: Flow, chains: int) -> None:
    force, inverse_mass, drifts, kicks, coasts, x, u, own, centres = flow[:9]
    gradient, acceleration, room = flow[9:]
    v, output, d = force.memory, force.program.output, len(x) - 1
    sizes, stages = load(own, SIZES), load(own, STEPS) * len(kicks)
    last, kick = 0, filled(sizes, 0)
    for c in range(chains):
        last = max(last, int(own[STEPS, c]) * len(kicks))
    for stage in range(last + 1):
        k = stage % len(kicks)
        closing = drifts[-1] if stage and not k else 0.0
        drift = sizes * (if_less(stage, stages, drifts[k], 0) + if_less(stages, stage, 0, closing))
        for i in range(d):
            position, velocity = load(x, i), load(u, i)
            if stage:
                velocity = minus(velocity, kick, load(acceleration, i))
                if len(centres):
                    pull = position - load(centres, i)
                    velocity = minus(velocity, kick * load(own, SPRINGS), pull)
                store(u, i, velocity)
            position = plus(position, drift, velocity)
            store(x, i, position)
            store(v, 1 + i, position)
        if stage < last:
            execute(force, chains)
            for i in range(d):
                slope = load(v, output + i)
                store(gradient, i, if_less(-1, magnitude(slope), slope, 0) if coasts else slope)
            apply(inverse_mass, gradient, acceleration, room, own[CHOICES])
            kick = sizes * if_less(stage, stages, kicks[k], 0)


@jit
def trajectories(flow: Flow, position: Array, velocity: Array, own: Array, centres: Array) -> None:
    """In place, for arrays (chains, ·) of any length."""
    for first in range(0, len(position), LANES):
        chains = min(LANES, len(position) - first)
        pairs = (position, flow.x), (velocity, flow.u), (own, flow.own), (centres, flow.centres)
        for given, lanes in pairs:
            for i in range(given.shape[1]):
                for c in range(LANES):
                    lanes[i, c] = given[first + min(c, chains - 1), i]
        follow(flow, chains)
        for given, lanes in pairs[:2]:
            for c in range(chains):
                for i in range(given.shape[1]):
                    given[first + c, i] = lanes[i, c]


@jit
def seed(steps: Steps, time: int, first_chain: int, states: Slots) -> None:
    for c in range(len(states)):
        states[c] = stream(steps.key, steps.first + time, first_chain + c)


@jit
def propose(
    flow: Flow, steps: Steps, time: int, sizes: Array, states: Slots, kinetic: Array
) -> None:
    """Take `flow.x` along a trajectory from fresh velocities. `kinetic` is that energy's change."""
    (jitter, share, factor), vector, d = steps.jitter, steps.vector, len(flow.x) - 1
    for c in range(len(states)):
        size = sizes[c] * (1 + jitter * (2 * uniform(states, c) - 1))
        flow.own[SIZES, c] = size * (factor if uniform(states, c) < share else 1)
        flow.own[STEPS, c] = steps.lengths[time]
        kinetic[c] = -fill_normal(states, c, vector, d) / 2
    zero = filled(load(vector, 0), 0)
    store(vector, d, zero)
    apply(steps.root, vector, flow.u, steps.room, flow.own[CHOICES])
    follow(flow, len(states))
    store(flow.u, d, zero)
    apply(steps.mass, flow.u, vector, steps.room, flow.own[CHOICES])
    squares = zero
    for i in range(d):
        squares = plus(squares, load(vector, i), load(flow.u, i))
    store(vector, 0, squares)
    for c in range(len(states)):
        kinetic[c] += vector[0, c] / 2


@jit
def accepts(states: Slots, chain: int, log_ratio: float, energy: float) -> bool:
    """As `metropolis` does."""
    return math.log(uniform(states, chain)) < log_ratio and math.isfinite(energy)


@jit
def is_most_refused(worst: Array, chain: int, error: float, kinetic: float) -> bool:
    """Whether the energy alone speaks more against this proposal than against those before it.

    Such a one is kept, since no accepted state would show a wall that only the program has.
    """
    rank = error if math.isfinite(error) else math.inf
    if not (abs(kinetic) < _CALM and rank >= worst[chain]):
        return False
    worst[chain] = rank
    return True


@jit
def heads(states: Slots, chain: int, tossed: bool) -> bool:
    return tossed and uniform(states, chain) < 0.5
