"""The inverse and the determinant of a complex matrix in lanes, by Gauss and Jordan."""

import math

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    Slots,
    filled,
    if_less,
    load,
    load_pair,
    magnitude,
    minus,
    plus,
    repeated,
    root,
    store,
    store_slots,
    times_i,
)

_RANGE = 1e15
_STAYS = 3.0  # a pivot gives way only to one that is so much larger, since a swap is slow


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

    Unless `whole`, only those are wanted. Each chain has its own pivots, kept in n slots. The
    2n after them get i times the pivot's row.
    """
    results, row, turned = a + 2 * n * n, 2 * n, pivots + n
    zero = filled(load(v, 0), 0)
    phase_r, phase_i = zero + 1, zero
    store(v, results, zero)
    store(v, results + 2, zero + 1)  # a product of pivots, whose logarithm has yet to be added
    for k in range(n):
        x, y = load(v, a + k * row + 2 * k), load(v, a + k * row + 2 * k + 1)
        largest, chosen = (magnitude(x) + magnitude(y)) * _STAYS, zero + k
        for i in range(k + 1, n):
            x, y = load(v, a + i * row + 2 * k), load(v, a + i * row + 2 * k + 1)
            size = magnitude(x) + magnitude(y)
            chosen, largest = (
                if_less(largest, size, i, chosen),
                if_less(size, largest, largest, size),
            )
        store(v, pivots + k, chosen)
        first, top = 0 if whole else k, a + k * row
        for lane in range(v.shape[1]):
            other = int(v[pivots + k, lane])
            if other != k:
                _swap(v, top + 2 * first, a + other * row + 2 * first, n - first, 2, lane)

        x, y = load(v, top + 2 * k), load(v, top + 2 * k + 1)
        size = modulus(x, y)
        store(v, results + 1, size)
        for lane in range(v.shape[1]):
            pivot, kept = v[results + 1, lane], v[results + 2, lane]
            v[results + 2, lane] = pivot * kept
            if k == n - 1 or not 1 / _RANGE < pivot * kept < _RANGE:
                v[results, lane] += math.log(pivot) + math.log(kept)
                v[results + 2, lane] = 1
        size = if_less(0, size, size, 1)  # a singular matrix has the phase 0
        x, y, turn = x / size, y / size, if_less(k, chosen, -1, 1)  # a real sign is exact
        phase_r, phase_i = (phase_r * x - phase_i * y) * turn, (phase_r * y + phase_i * x) * turn
        x, y = x / size, zero - y / size
        store(v, top + 2 * k, zero + 1)
        store(v, top + 2 * k + 1, zero)
        for j in range(2 * first, row, 2):
            pair = load_pair(v, top + j)
            pair = plus(pair * repeated(x, pair), times_i(pair, v), repeated(y, pair))
            store_slots(v, top + j, pair)
            store_slots(v, turned + j, times_i(pair, v))
        for i in range(first, n):
            if i == k:
                continue
            own = a + i * row
            pair = load_pair(v, own)
            p, q = repeated(load(v, own + 2 * k), pair), repeated(load(v, own + 2 * k + 1), pair)
            store(v, own + 2 * k, zero)
            store(v, own + 2 * k + 1, zero)
            for j in range(2 * first, row, 2):
                pair = minus(load_pair(v, own + j), p, load_pair(v, top + j))
                store_slots(v, own + j, minus(pair, q, load_pair(v, turned + j)))
    store(v, results + 1, phase_r)
    store(v, results + 2, phase_i)

    for lane in range(v.shape[1] if whole else 0):
        for k in range(n - 1, -1, -1):
            column = int(v[pivots + k, lane])
            if column != k:
                _swap(v, a + 2 * k, a + 2 * column, n, row, lane)
        if not math.isfinite(v[results, lane]):
            for slot in range(a, results):
                v[slot, lane] = math.nan
