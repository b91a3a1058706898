"""The inverse and the determinant of a complex matrix in lanes, by Gauss and Jordan."""

import math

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


@jit(inline=True)
def modulus(x: Slots, y: Slots) -> Slots:
    """|x + iy|. It is exact for a real number, and in range wherever the result is."""
    x, y = magnitude(x), magnitude(y)
    large = if_less(x, y, y, x)
    ratio = if_less(x, y, x, y) / large
    return if_less(0, ratio, large * root(plus(filled(x, 1), ratio, ratio)), x + y)


@jit
def _swap(v: Slots, one: int, other: int, count: int, stride: int, lane: int) -> None:
    """Swap two complex entries of one chain."""
    for k in range(0, count * stride, stride):
        for slot in range(k, k + 2):
            v[one + slot, lane], v[other + slot, lane] = v[other + slot, lane], v[one + slot, lane]


@jit
def invert(v: Slots, a: int, n: int, whole: bool, pivots: int) -> None:
    """Invert in place. The three slots after the matrix get log |det| and the phase of det.

    Unless `whole`, only those are wanted. Each chain has its own pivots, kept in n slots.
    """
    results, row = a + 2 * n * n, 2 * n
    zero = filled(load(v, 0), 0)
    phase_r, phase_i = zero + 1, zero
    store(v, results, zero)
    for k in range(n):
        largest, chosen = zero, zero + k
        for i in range(k, n):
            x, y = load(v, a + i * row + 2 * k), load(v, a + i * row + 2 * k + 1)
            size = magnitude(x) + magnitude(y)
            chosen, largest = (
                if_less(largest, size, i, chosen),
                if_less(size, largest, largest, size),
            )
        store(v, pivots + k, chosen)
        first, top = 0 if whole else k, a + k * row
        for lane in range(LANES):
            other = int(v[pivots + k, lane])
            if other != k:
                _swap(v, top + 2 * first, a + other * row + 2 * first, n - first, 2, lane)

        x, y = load(v, top + 2 * k), load(v, top + 2 * k + 1)
        size = modulus(x, y)
        store(v, results + 1, size)
        for lane in range(LANES):
            v[results, lane] += math.log(v[results + 1, lane])
        size = if_less(0, size, size, 1)  # a singular matrix has the phase 0
        x, y, turn = x / size, y / size, if_less(k, chosen, -1, 1)  # a real sign is exact
        phase_r, phase_i = (phase_r * x - phase_i * y) * turn, (phase_r * y + phase_i * x) * turn
        x, y = x / size, zero - y / size
        store(v, top + 2 * k, zero + 1)
        store(v, top + 2 * k + 1, zero)
        for j in range(top + 2 * first, top + row, 2):
            p, q = load(v, j), load(v, j + 1)
            store(v, j, minus(p * x, q, y))
            store(v, j + 1, plus(p * y, q, x))
        for i in range(first, n):
            if i == k:
                continue
            own = a + i * row
            x, y = load(v, own + 2 * k), load(v, own + 2 * k + 1)
            store(v, own + 2 * k, zero)
            store(v, own + 2 * k + 1, zero)
            for j in range(2 * first, row, 2):
                p, q = load(v, top + j), load(v, top + j + 1)
                store(v, own + j, plus(minus(load(v, own + j), x, p), y, q))
                store(v, own + j + 1, minus(minus(load(v, own + j + 1), x, q), y, p))
    store(v, results + 1, phase_r)
    store(v, results + 2, phase_i)

    for lane in range(LANES if whole else 0):
        for k in range(n - 1, -1, -1):
            column = int(v[pivots + k, lane])
            if column != k:
                _swap(v, a + 2 * k, a + 2 * column, n, row, lane)
        if not math.isfinite(v[results, lane]):
            for slot in range(a, results):
                v[slot, lane] = math.nan
