"""The inverse and the determinant of a complex matrix in lanes, by Gauss and Jordan."""

import math
from typing import Any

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
_STRIP = 32  # columns, whose part of the pivots' rows stays in the first cache
_PANEL = 4  # columns; `_factors` and `_combined` are written for this number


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


@jit(inline=True)
def _factors(v: Slots, own: int, last: int) -> Any:
    """The real and the imaginary parts of a row in a panel, which ends after `last` more slots."""
    pair = load_pair(v, own)
    none = repeated(filled(load(v, own), 0), pair)
    return (
        repeated(load(v, own), pair),
        repeated(load(v, own + 1), pair),
        repeated(load(v, own + 2), pair) if last >= 2 else none,
        repeated(load(v, own + 3), pair) if last >= 2 else none,
        repeated(load(v, own + 4), pair) if last >= 4 else none,
        repeated(load(v, own + 5), pair) if last >= 4 else none,
        repeated(load(v, own + 6), pair) if last >= 6 else none,
        repeated(load(v, own + 7), pair) if last >= 6 else none,
    )


@jit(inline=True)
def _combined(v: Slots, total: Any, factors: Any, slot: int) -> Any:
    """`total` plus the four complex numbers from this slot on, each times its factor."""
    a, b = load_pair(v, slot), load_pair(v, slot + 2)
    total, turned = plus(plus(total, a, factors[0]), b, factors[2]), a * factors[1]
    turned = plus(turned, b, factors[3])
    a, b = load_pair(v, slot + 4), load_pair(v, slot + 6)
    total = plus(plus(total, a, factors[4]), b, factors[6])
    return total + times_i(plus(plus(turned, a, factors[5]), b, factors[7]), v)


@jit
def _spread(v: Slots, a: int, n: int, panel: Any, columns: Any, rows: int, spare: int) -> None:
    """Do to some columns, from these `rows` on, what has been done within a panel.

    Each row gets the pivots' rows, times the factors that the panel now has in that row.
    """
    (low, high), row = panel, 2 * n
    for first in range(columns[0], columns[1], _STRIP):
        count = min(_STRIP, columns[1] - first)
        for j in range(count):
            for t in range(_PANEL):
                own = a + min(low + t, high - 1) * row + 2 * (first + j)
                store_slots(v, spare + 2 * (_PANEL * j + t), load_pair(v, own))
            for slot in range(a + low * row + 2 * (first + j), a + high * row, row):
                store_slots(v, slot, filled(load_pair(v, slot), 0))
        for i in range(rows, n):
            factors = _factors(v, a + i * row + 2 * low, 2 * (high - low - 1))
            own = a + i * row + 2 * first
            for j in range(count):
                total = _combined(v, load_pair(v, own + 2 * j), factors, spare + 2 * _PANEL * j)
                store_slots(v, own + 2 * j, total)


@jit
def invert(v: Slots, a: int, n: int, whole: bool, pivots: int) -> None:
    """Invert in place. The three slots after the matrix get log |det| and the phase of det.

    Unless `whole`, only those are wanted. Each chain has its own pivots, kept in n slots, and 8n
    after them are scratch. A panel of columns is finished before the others are touched.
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
        low, top = k - k % _PANEL, a + k * row
        first, high = 0 if whole else low, min(low + _PANEL, n)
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
        for j in range(2 * low, 2 * high, 2):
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
            for j in range(2 * low, 2 * high, 2):
                pair = minus(load_pair(v, own + j), p, load_pair(v, top + j))
                store_slots(v, own + j, minus(pair, q, load_pair(v, turned + j)))
        if k == high - 1:
            _spread(v, a, n, (low, high), (first, low), first, turned)
            _spread(v, a, n, (low, high), (high, n), 0 if whole else high, turned)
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
