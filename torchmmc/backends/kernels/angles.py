"""Metropolis updates of ascending angles that repel as eigenvalues of a unitary matrix do.

No angle passes another, and their spread stays below 2π. That only fixes the gauge.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import Slots
from torchmmc.backends.kernels.random import stream, uniform
from torchmmc.data import Array

CHANGE, SHARE, LAST = range(3)
# The width and the number of the updates, and whether the gap around the circle stays the widest.
Rule = tuple[float, int, bool]


class Pairs(NamedTuple):
    """For each chain, what two angles at a distance Δ add to the action, besides their repulsion.

    Attributes:
        table: (chains, points), values from Δ = 0 to 2π; it may have no points.
        waves: (chains, H, N, N), Hermitian; the A in Σ_h Re A_hij exp(ih · frequency · Δ_ij).
    """

    table: Array
    waves: NDArray[np.complex128]
    frequency: Array


@jit(inline=True)
def _pair(pairs: Pairs, chain: int, i: int, j: int, difference: float) -> float:
    table, waves, frequency = pairs
    total = 0.0
    if table.shape[1]:
        place = abs(difference) / (2 * math.pi) * (table.shape[1] - 1)
        k = min(int(place), table.shape[1] - 2)
        total = table[chain, k] + (place - k) * (table[chain, k + 1] - table[chain, k])
    for h in range(waves.shape[1]):
        phase, wave = (h + 1) * frequency[chain] * difference, waves[chain, h, i, j]
        total += wave.real * math.cos(phase) - wave.imag * math.sin(phase)
    return total


@jit
def _allowed(angles: Array, widest_outside: bool) -> bool:
    outside = 2 * math.pi - angles[-1] + angles[0]
    for i in range(len(angles) - 1):
        gap = angles[i + 1] - angles[i]
        if not gap > 0 or (widest_outside and gap > outside):
            return False
    return bool(outside > 0)


@jit
def _changes(pairs: Pairs, chain: int, old: Array, new: Array, only: int) -> tuple[float, float]:
    """The changes of the pairs' terms and of the repulsion; of one angle unless `only` is −1."""
    terms = repulsion = 0.0
    for i in range(max(only, 0), len(old) if only < 0 else only + 1):
        for j in range(i if only < 0 else len(old)):
            if j != i:
                before, after = old[i] - old[j], new[i] - new[j]
                terms += _pair(pairs, chain, i, j, after) - _pair(pairs, chain, i, j, before)
                repulsion += 2 * math.log(math.sin(after / 2) / math.sin(before / 2))
    return terms, repulsion


@jit
def _draw_together(old: Array, new: Array, size: float, states: Slots) -> float:
    """z → (z + b)/(1 + b̄z) for z = exp(iα), which −b undoes. It returns the log Jacobian."""
    b, towards, total = min(size, 0.5) * uniform(states, 0), 2 * math.pi * uniform(states, 0), 0.0
    for i in range(len(old)):
        x, y = 1 + b * math.cos(old[i] - towards), b * math.sin(old[i] - towards)
        new[i] = old[i] - 2 * math.atan2(y, x)
        total += math.log((1 - b * b) / (x * x + y * y))
    return total


@jit
def update(
    angles: Array, new: Array, pairs: Pairs, chain: int, rule: Rule, states: Slots
) -> tuple[float, float, float]:
    """Update one chain's angles in place, with `new` as scratch.

    The updates come in a random order, so the whole is reversible.

    Most move one angle. One in N + 1 moves them all, and changes the Polyakov loop at once.
    It returns the CHANGE of the pairs' terms, the SHARE that was accepted, and the LAST verdict.
    """
    (width, count, widest_outside), n = rule, len(angles)
    change = accepted = last = 0.0
    for _ in range(count):
        only, log_jacobian, last = int(uniform(states, 0) * (n + 1)) - 1, 0.0, 0.0
        if only < 0:
            log_jacobian = _draw_together(angles, new, width / 2, states)
        else:
            for i in range(n):
                new[i] = angles[i]
            new[only] += width * (2 * uniform(states, 0) - 1)
        if _allowed(new, widest_outside):
            terms, repulsion = _changes(pairs, chain, angles, new, only)
            if math.log(uniform(states, 0)) < repulsion - terms + log_jacobian:
                for i in range(n):
                    angles[i] = new[i]
                change, accepted, last = change + terms, accepted + 1, 1.0
    middle = (angles[0] + angles[-1]) / 2  # S does not see it
    for i in range(n):
        angles[i] -= middle
    return change, accepted / count, last


@jit(allocates=True, called=True)
def update_all(
    angles: Array, pairs: Pairs, widths: Array, counts: Slots, widest_outside: bool, key: int
) -> Array:
    result, states = np.empty((len(angles), 3)), np.empty(1, np.uint64)
    for chain in range(len(angles)):
        states[0], rule = stream(key, 0, chain), (widths[chain], counts[chain], widest_outside)
        result[chain, CHANGE], result[chain, SHARE], result[chain, LAST] = update(
            angles[chain], np.empty(angles.shape[1]), pairs, chain, rule, states
        )
    return result


@jit(called=True)
def glide(both: Array, inertia: Array, times: Array, steps: int) -> None:
    """Leapfrog under the repulsion alone. `both` (2, chains, N) are the angles and momenta."""
    for chain in range(len(times)):
        angles, momenta, size = both[0, chain], both[1, chain], times[chain] / steps
        for step in range(steps + 1):
            drift = size / inertia[chain, 0] / (1 if 0 < step < steps else 2)
            for i in range(len(angles)):
                angles[i] += drift * momenta[i]
            for i in range(len(angles) if step < steps else 0):
                for j in range(i):
                    push = size / math.tan((angles[i] - angles[j]) / 2)
                    momenta[i], momenta[j] = momenta[i] + push, momenta[j] - push
