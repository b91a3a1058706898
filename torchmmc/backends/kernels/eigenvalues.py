"""Whole steps of eigenvalues under a compiled free energy."""

import math

import numpy as np

from torchmmc.backends.kernels.hmc import (
    CHOICES,
    HELD,
    Flow,
    Steps,
    accepts,
    heads,
    is_most_refused,
    propose,
    seed,
)
from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import Slots
from torchmmc.backends.kernels.machine import execute
from torchmmc.backends.kernels.operators import Operator, apply
from torchmmc.backends.kernels.random import uniform
from torchmmc.data import Array

REPULSION, JUMPED = HELD + 1, HELD + 2  # further columns of a step's record


@jit
def _vacuum(x: Array, minima: Array) -> int:
    """The nearest; or −1 if the eigenvalues are out of order."""
    best, least = 0, np.inf
    for i in range(1, len(x)):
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
def _copy(source: Array, mirrored: bool, target: Array) -> None:
    for i in range(len(source)):
        target[i] = -source[len(source) - 1 - i] if mirrored else source[i]


@jit
def _pick(states: Slots, chain: int, log_chances: Array) -> int:
    """−1 if there are no chances."""
    left = uniform(states, chain)
    for k in range(len(log_chances)):
        left -= math.exp(log_chances[k])
        if left < 0:
            return k
    return -1


@jit(allocates=True)
def many_steps(
    flow: Flow,
    steps: Steps,
    first_chain: int,
    sizes: Array,
    start: Array,
    visited: Array,
    records: Array,
    refused: Array,
    worst: Array,
    minima: Array,
    jumps: tuple[Operator, Array, Array],
) -> None:
    """For up to eight chains: `MirroredHmc` under a `HessianMass`, and then perhaps a `Jump`.

    Args:
        start, visited: (chains, N), and (chains, time, N) after each step.
        records: (chains, time, 7), with the columns from `ACCEPTED` to `JUMPED`.
        refused, worst: for each chain, the proposal that `is_most_refused`, and its ΔH.
        jumps: the Lᵀ of each frame, its log det L, and no log chances or (K, K) of them.
    """
    (chains, n), (whitening, log_determinants, log_chances) = start.shape, jumps
    v, result, choices = steps.energy.memory, steps.energy.program.output, flow.own[CHOICES]
    states, kinetic, gains = np.empty(chains, np.uint64), np.empty(chains), np.empty(chains)
    x, held, homes = start.copy(), np.empty((chains, 2)), np.empty(chains, np.int64)
    for c in range(chains):
        _copy(x[c], False, v[1 : 1 + n, c])
    execute(steps.energy, chains)
    for c in range(chains):
        held[c, 0], held[c, 1] = v[result, c], v[result + 1, c]
    for time in range(len(steps.lengths)):
        seed(steps, time, first_chain, states)
        for c in range(chains):
            _copy(x[c], heads(states, c, steps.mirror), flow.x[:n, c])
            choices[c] = max(_vacuum(flow.x[:n, c], minima), 0)
        propose(flow, steps, time, sizes, states, kinetic)
        for c in range(chains):
            gains[c] = 0 if _vacuum(flow.x[:n, c], minima) == choices[c] else -np.inf
            _copy(flow.x[:n, c], heads(states, c, steps.mirror), v[1 : 1 + n, c])
        execute(steps.energy, chains)
        for c in range(chains):
            end, row = v[result, c], records[c, time]
            error = end - held[c, 0] + kinetic[c]
            accepted = accepts(states, c, gains[c] - error, end)
            if is_most_refused(worst, c, error, kinetic[c]):
                _copy(v[1 : 1 + n, c], False, refused[c])
            if accepted:
                _copy(v[1 : 1 + n, c], False, x[c])
                held[c, 0], held[c, 1] = end, v[result + 1, c]
            row[0], row[1], row[2], row[3], row[JUMPED] = accepted, error, kinetic[c], end, 0

        if len(log_chances):
            for c in range(chains):
                choices[c] = homes[c] = max(_vacuum(x[c], minima), 0)
                for i in range(n):
                    flow.x[i, c] = x[c, i] - minima[homes[c], i]
            apply(whitening, flow.x, steps.vector, steps.room, choices)
            for c in range(chains):
                a, b = homes[c], _pick(states, c, log_chances[homes[c]])
                gains[c] = log_determinants[a] - log_determinants[b]
                gains[c] += log_chances[b, a] - log_chances[a, b] if b >= 0 else -np.inf
                choices[c] = max(b, 0)
            apply(steps.root, steps.vector, flow.x, steps.room, choices)
            for c in range(chains):
                for i in range(n):
                    v[1 + i, c] = flow.x[i, c] + minima[int(choices[c]), i]
            execute(steps.energy, chains)
            for c in range(chains):
                end, landed = v[result, c], _vacuum(v[1 : 1 + n, c], minima) == choices[c]
                if accepts(states, c, gains[c] + held[c, 0] - end, end) and landed:
                    _copy(v[1 : 1 + n, c], False, x[c])
                    held[c, 0], held[c, 1], records[c, time, JUMPED] = end, v[result + 1, c], 1
        for c in range(chains):
            _copy(x[c], False, visited[c, time])
            records[c, time, HELD], records[c, time, REPULSION] = held[c, 0], held[c, 1]
