"""The layout of matrices and of eigenvalues: each lane holds a chain.

The vectors have one more slot than there are coordinates, for the padding that `apply` wants.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchmmc.backends.kernels.hmc import (
    ACCEPTED,
    END,
    END_PART,
    HASTINGS,
    KINETIC,
    PROBABILITY,
    TAKEN,
    Batch,
    Flow,
)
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
    root,
    store,
)
from torchmmc.backends.kernels.machine import execute
from torchmmc.backends.kernels.operators import Operator, apply
from torchmmc.backends.kernels.placing import Images, copy_slots, into_lanes, is_due, random_image
from torchmmc.backends.kernels.random import fill_normal, uniform
from torchmmc.data import Array

_IMAGE, _JUMP = range(2)  # the further moves


class Frames(NamedTuple):
    """Minima of the free energy, with their Hessians.

    Ascending eigenvalues take their mass from the nearest of some minima, and jump between them.

    Attributes:
        minima: (K, N); there are none if all chains have one mass.
        whitening, log_determinants: the Lᵀ of each minimum's Hessian LLᵀ, and its log det L.
        log_chances: (K, K), of a jump from each minimum aiming at each; none for no jumps.
    """

    minima: Array
    whitening: Operator
    log_determinants: Array
    log_chances: Array


class Flat(NamedTuple):
    """The layout with one chain in each lane. `hmc.py` describes its methods.

    Attributes:
        root, mass, inverse: a root of M⁻¹, which makes velocities of noise; M; and M⁻¹.
        coasts: whether a force that is NaN counts as zero, as it does beyond a wall. That of a
            polynomial has overflowed.
        rounded: whether the coordinates are kept in single precision.
        mirror: as in `System`.
        second: 1 if the program has a second result, which is then the PART of the energy; or 0.
        held: for each chain, which mass it has, and then the λ and the C of its spring, if any.
        lanes: the same for the chains in the lanes.
    """

    root: Operator
    mass: Operator
    inverse: Operator
    coasts: bool
    rounded: bool
    mirror: int
    second: int
    frames: Frames
    images: Images
    held: Array
    lanes: Slots
    gradient: Slots
    acceleration: Slots
    fast_room: Slots
    vector: Slots
    other: Slots
    room: Slots

    def enter(self, flow: Flow, first: int, chains: int) -> None:
        for c in range(chains):
            into_lanes(self.held[first + c], c, self.lanes)

    def launch(self, flow: Flow, chains: int) -> None:
        d = len(flow.x) - 1
        _either_image(flow, self.mirror, chains, flow.here, flow.x)
        for c in range(chains):
            self.lanes[0, c] = max(_nearest(flow.x[:d, c], self.frames.minima), 0)
            flow.numbers[KINETIC, c] = -fill_normal(flow.states, c, self.vector, d) / 2
        store(self.vector, d, filled(load(self.vector, 0), 0))
        apply(self.root, self.vector, flow.u, self.room, self.lanes[0])

    def advance(self, flow: Flow, kicked: bool, kick: Any, drift: Any) -> None:
        x, u, memory, lanes = flow.x, flow.u, flow.force.memory, self.lanes
        for i in range(len(x) - 1):
            position, velocity = load(x, i), load(u, i)
            if kicked:
                velocity = minus(velocity, kick, load(self.acceleration, i))
                if len(lanes) > 1:
                    velocity = minus(velocity, kick * load(lanes, 1), position - load(lanes, 2 + i))
                store(u, i, velocity)
            position = plus(position, drift, velocity)
            store(x, i, position)
            store(memory, 1 + i, position)

    def accelerate(self, flow: Flow, chains: int) -> None:
        execute(flow.force, chains)
        for i in range(len(flow.x) - 1):
            slope = load(flow.force.memory, flow.force.program.output + i)
            slope = if_less(-1, magnitude(slope), slope, 0) if self.coasts else slope
            store(self.gradient, i, slope)
        apply(self.inverse, self.gradient, self.acceleration, self.fast_room, self.lanes[0])

    def land(self, flow: Flow, chains: int) -> None:
        d, now = len(flow.x) - 1, flow.numbers
        _add_half_square(self.mass, flow.u, self.other, self.room, self.lanes[0], now[KINETIC], 1.0)
        for c in range(chains):  # the way back must have the same mass
            stays = _nearest(flow.x[:d, c], self.frames.minima) == self.lanes[0, c]
            now[HASTINGS, c] = 0 if stays else -np.inf
        if self.mirror:
            copy_slots(flow.x, self.vector)
            _either_image(flow, self.mirror, chains, self.vector, flow.x)
        for i in range(d if self.rounded else 0):
            for c in range(chains):
                flow.x[i, c] = np.float32(flow.x[i, c])
        for end in range(2 if len(self.lanes) > 1 else 0):  # the change of the spring's energy
            source = flow.x if end else flow.here
            for i in range(d):
                stretch = load(source, i) - load(self.lanes, 2 + i)
                store(self.vector, i, stretch * root(load(self.lanes, 1)))
            work, sign = (self.other, self.room, self.lanes[0]), 2.0 * end - 1
            _add_half_square(self.mass, self.vector, work[0], work[1], work[2], now[KINETIC], sign)

    def evaluate(self, flow: Flow, chains: int) -> None:
        memory, result = flow.energy.memory, flow.energy.program.output
        for i in range(len(flow.x) - 1):
            store(memory, 1 + i, load(flow.x, i))
        execute(flow.energy, chains)
        store(flow.numbers, END, load(memory, result))
        store(flow.numbers, END_PART, load(memory, result + self.second))

    def other_moves(self) -> int:
        return _JUMP + 1

    def propose_other(self, flow: Flow, batch: Batch, move: int, time: int, first: int) -> bool:
        chains, shape = min(LANES, len(batch.start) - first), (1, len(flow.x) - 1)
        if move == _IMAGE and is_due(self.images, batch.first + time):
            for c in range(chains):
                random_image(self.images, uniform(flow.states, c), shape, c, flow.here, flow.x)
                flow.numbers[HASTINGS, c] = 0
            return True
        if move == _JUMP and len(self.frames.log_chances):
            _jump(self.frames, self.root, flow, chains, self.vector, self.room, self.lanes[0])
            return True
        return False

    def conclude(self, flow: Flow, batch: Batch, move: int, time: int, first: int) -> None:
        for c in range(min(LANES, len(batch.start) - first) if move == _JUMP else 0):
            for column in (ACCEPTED, PROBABILITY):
                batch.records[first + c, time, 1, column] = flow.numbers[column, c]


@jit
def _either_image(flow: Flow, mirror: int, chains: int, source: Slots, target: Slots) -> None:
    """A coin for each chain decides between its coordinates and those of −Φ."""
    d = len(source) - 1
    for c in range(chains):
        flow.own[TAKEN, c] = mirror != 0 and uniform(flow.states, c) < 0.5
    heads = load(flow.own, TAKEN)
    for i in range(d):
        image = 0 - load(source, d - 1 - i if mirror < 0 else i)
        store(target, i, if_less(0, heads, image, load(source, i)))


@jit
def _add_half_square(
    mass: Operator, v: Slots, other: Slots, room: Slots, choices: Array, out: Array, sign: float
) -> None:
    """Add ±vᵀMv/2 to each lane of `out`."""
    d, total = len(v) - 1, filled(load(v, 0), 0)
    store(v, d, total)
    apply(mass, v, other, room, choices)
    for i in range(d):
        total = plus(total, load(other, i), load(v, i))
    store(out, 0, plus(load(out, 0), total, sign / 2))


@jit
def _nearest(x: Array, minima: Array) -> int:
    """The number of the nearest minimum; or −1 if the eigenvalues are out of order."""
    best, least = 0, np.inf
    for i in range(1, len(x) if len(minima) else 0):
        if not x[i] > x[i - 1]:
            return -1
    for k in range(len(minima) if len(minima) > 1 else 0):
        distance = 0.0
        for i in range(len(x)):
            distance += (x[i] - minima[k, i]) ** 2
        if distance < least:
            best, least = k, distance
    return best


@jit
def _pick(chance: float, log_chances: Array) -> int:
    """An index with these chances, or −1 if there are none."""
    for k in range(len(log_chances)):
        chance -= math.exp(log_chances[k])
        if chance < 0:
            return k
    return -1


@jit
def _jump(
    frames: Frames, back: Operator, flow: Flow, chains: int, v: Slots, room: Slots, homes: Array
) -> None:
    """The proposal of `moves/jump.py`: whiten around one minimum, and undo that around another."""
    (minima, whitening, log_determinants, log_chances), n = frames, len(flow.x) - 1
    gains = flow.numbers[HASTINGS]
    for c in range(chains):
        homes[c] = max(_nearest(flow.here[:n, c], minima), 0)
        for i in range(n):
            flow.x[i, c] = flow.here[i, c] - minima[int(homes[c]), i]
    apply(whitening, flow.x, v, room, homes)
    for c in range(chains):
        a = int(homes[c])
        b = _pick(uniform(flow.states, c), log_chances[a])
        gains[c] = log_determinants[a] - log_determinants[b]
        gains[c] += log_chances[b, a] - log_chances[a, b] if b >= 0 else -np.inf
        homes[c] = max(b, 0)
    apply(back, v, flow.x, room, homes)
    for c in range(chains):
        for i in range(n):
            flow.x[i, c] += minima[int(homes[c]), i]
        if _nearest(flow.x[:n, c], minima) != homes[c]:
            gains[c] = -np.inf
