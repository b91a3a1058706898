"""Whole steps of matrices under a compiled action."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.backends.kernels.hmc import (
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
from torchmmc.backends.kernels.random import uniform
from torchmmc.data import Array


@jit
def _pack(phi: NDArray[Any], sign: float, lanes: Slots, first: int, chain: int) -> None:
    flat, own = phi.reshape(-1), lanes[first:, chain]
    for i in range(len(flat)):
        own[i] = sign * (flat[i].real + flat[i].imag)


@jit
def _unpack(lanes: Slots, chain: int, sign: float, rounded: bool, phi: NDArray[Any]) -> None:
    count, n, _ = phi.shape
    for a in range(count):
        own = lanes[a * n * n :, chain]
        for i in range(n):
            for j in range(i + 1):
                x, y = own[np.uint64(i * n + j)], own[np.uint64(j * n + i)]
                z = complex(sign * (x + y) / 2, sign * (x - y) / 2)
                z = np.complex128(np.complex64(z)) if rounded else z
                phi[a, j, i], phi[a, i, j] = z.conjugate(), z


@jit
def _image(phi: NDArray[Any], element: NDArray[np.int64], out: NDArray[Any]) -> None:
    for a in range(len(phi)):
        source, target = phi[abs(element[a]) - 1].reshape(-1), out[a].reshape(-1)
        sign = 1.0 if element[a] > 0 else -1.0
        for i in range(len(source)):
            target[i] = complex(sign * source[i].real, sign * element[-1] * source[i].imag)


@jit
def _copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    one, other = source.reshape(-1), target.reshape(-1)
    for i in range(len(one)):
        other[i] = one[i]


@jit(allocates=True)
def many_steps(
    flow: Flow,
    steps: Steps,
    first_chain: int,
    sizes: Array,
    start: NDArray[Any],
    visited: NDArray[Any],
    records: Array,
    refused: NDArray[Any],
    worst: Array,
    rounded: bool,
    images: NDArray[np.int64],
    interval: int,
) -> None:
    """For up to eight chains: `hmc` with the coins of `MirroredHmc`, and now and then an `Image`.

    Args:
        start, visited: (chains, M, N, N), and (chains, time, M, N, N) after each step.
        records: (chains, time, 5), with the columns from `ACCEPTED` to `HELD`.
        refused, worst: for each chain, the proposal that `is_most_refused`, and its ΔH.
        rounded: whether the matrices are kept in single precision.
        images: (G, M + 1) for a group: the signed number, from 1, of the matrix that each becomes,
            and −1 if they are transposed. One is tried in every step that `interval` divides.
    """
    chains, v, result = len(start), steps.energy.memory, steps.energy.program.output
    states, held, kinetic = np.empty(chains, np.uint64), np.empty(chains), np.empty(chains)
    turned = np.empty_like(start)
    for c in range(chains):
        _pack(start[c], 1.0, v, 1, c)
    execute(steps.energy, chains)
    for c in range(chains):
        held[c] = v[result, c]
    for time in range(len(steps.lengths)):
        seed(steps, time, first_chain, states)
        for c in range(chains):
            sign = -1.0 if heads(states, c, steps.mirror) else 1.0
            _pack(visited[c, time - 1] if time else start[c], sign, flow.x, 0, c)
        propose(flow, steps, time, sizes, states, kinetic)
        for c in range(chains):
            sign = -1.0 if heads(states, c, steps.mirror) else 1.0
            _unpack(flow.x, c, sign, rounded, visited[c, time])
            _pack(visited[c, time], 1.0, v, 1, c)
        execute(steps.energy, chains)
        for c in range(chains):
            end, row = v[result, c], records[c, time]
            error = end - held[c] + kinetic[c]
            accepted = accepts(states, c, -error, end)
            if is_most_refused(worst, c, error, kinetic[c]):
                _copy(visited[c, time], refused[c])
            if accepted:
                held[c] = end
            else:
                _copy(visited[c, time - 1] if time else start[c], visited[c, time])
            row[0], row[1], row[2], row[3], row[HELD] = accepted, error, kinetic[c], end, held[c]

        if len(images) and (steps.first + time) % interval == 0:
            for c in range(chains):
                _image(visited[c, time], images[int(uniform(states, c) * len(images))], turned[c])
                _pack(turned[c], 1.0, v, 1, c)
            execute(steps.energy, chains)
            for c in range(chains):
                if accepts(states, c, held[c] - v[result, c], v[result, c]):
                    _copy(turned[c], visited[c, time])
                    records[c, time, HELD] = held[c] = v[result, c]
