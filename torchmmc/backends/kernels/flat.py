"""The layout of matrices and of eigenvalues: each lane holds a chain.

The vectors have one more slot than there are coordinates, for the padding that `apply` wants.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchmmc.backends.batch import ACCEPTED, END, KINETIC, PROBABILITY, Batch
from torchmmc.backends.kernels.hmc import END_PART, HASTINGS, TAKEN, Flow
from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    Slots,
    filled,
    if_less,
    load,
    magnitude,
    minus,
    plus,
    root,
    store,
    widened,
)
from torchmmc.backends.kernels.machine import execute, give, result
from torchmmc.backends.kernels.operators import Operator, apply, is_identity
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
        mirror: as in `System`.
        second: 1 if the program has a second result, which is then the PART of the energy; or 0.
        held: for each chain, which mass it has, and then the λ and the C of its spring, if any.
        lanes: the same for the chains in the lanes.
    """

    root: Operator
    mass: Operator
    inverse: Operator
    coasts: bool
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
        into_lanes(self.held, first, chains, self.lanes)

    def launch(self, flow: Flow, chains: int) -> None:
        d = len(flow.x) - 1
        _either_image(flow, self.mirror, chains, flow.here, flow.x)
        noise = flow.u if is_identity(self.root) else self.vector
        for c in range(chains):
            self.lanes[0, c] = max(_nearest(flow.x[:d, c], self.frames.minima), 0)
        fill_normal(flow.states, chains, noise, d)
        store(flow.numbers, KINETIC, _dot(noise, noise) * -0.5)
        if not is_identity(self.root):
            store(noise, d, filled(load(noise, 0), 0))
            apply(self.root, noise, flow.u, self.room, self.lanes[0])

    def advance(self, flow: Flow, kicked: bool, kick: Any, drift: Any) -> None:
        x, u, lanes, force, acceleration = flow.x, flow.u, self.lanes, flow.force, self.acceleration
        direct = is_identity(self.inverse) and not self.coasts
        for i in range(len(x) - 1):
            position, velocity = load(x, i), load(u, i)
            if kicked:
                slope = result(force, i) if direct else widened(load(acceleration, i))
                velocity = minus(velocity, kick, slope)
                if len(lanes) > 1:
                    velocity = minus(velocity, kick * load(lanes, 1), position - load(lanes, 2 + i))
                store(u, i, velocity)
            position = plus(position, drift, velocity)
            store(x, i, position)
            give(force, i, position)

    def accelerate(self, flow: Flow, chains: int) -> None:
        force, coasts, unit = flow.force, self.coasts, is_identity(self.inverse)
        gradient = self.acceleration if unit else self.gradient
        execute(force, chains)
        for i in range(force.inputs if coasts or not unit else 0):  # or `advance` reads it directly
            slope = result(force, i)
            store(gradient, i, if_less(-1, magnitude(slope), slope, 0) if coasts else slope)
        if not unit:
            apply(self.inverse, gradient, self.acceleration, self.fast_room, self.lanes[0])

    def land(self, flow: Flow, chains: int) -> None:
        d, now = len(flow.x) - 1, flow.numbers
        _add_half_square(self.mass, flow.u, self.other, self.room, self.lanes[0], now[KINETIC], 1.0)
        for c in range(chains):  # the way back must have the same mass
            stays = _nearest(flow.x[:d, c], self.frames.minima) == self.lanes[0, c]
            now[HASTINGS, c] = 0 if stays else -np.inf
        if self.mirror:
            copy_slots(flow.x, self.vector)
            _either_image(flow, self.mirror, chains, self.vector, flow.x)
        for i in range(d if flow.rounded else 0):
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
        for i in range(len(flow.x) - 1):
            give(flow.energy, i, load(flow.x, i))
        execute(flow.energy, chains)
        store(flow.numbers, END, result(flow.energy, 0))
        store(flow.numbers, END_PART, result(flow.energy, self.second))

    def other_moves(self) -> int:
        return _JUMP + 1

    def propose_other(self, flow: Flow, batch: Batch, move: int, time: int, first: int) -> bool:
        chains, shape = min(flow.width, len(batch.start) - first), (1, len(flow.x) - 1)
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
        for c in range(min(flow.width, len(batch.start) - first) if move == _JUMP else 0):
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
    store(v, len(v) - 1, filled(load(v, 0), 0))
    if is_identity(mass):
        other = v
    else:
        apply(mass, v, other, room, choices)
    store(out, 0, plus(load(out, 0), _dot(v, other), sign / 2))


@jit(inline=True)
def _dot(one: Slots, other: Slots) -> Any:
    total = second = filled(load(one, 0), 0)  # they take turns
    for i in range(len(one) - 1):
        total, second = second, plus(total, load(one, i), load(other, i))
    return total + second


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
