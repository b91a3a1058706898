"""Constant linear maps of vectors in lanes, such as a mass: blocks, plus a term of low rank."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    Slots,
    any_less,
    entry,
    filled,
    if_less,
    load,
    magnitude,
    plus,
    store,
)
from torchmmc.data import Array

_ROWS = 6  # are summed together: as many as the registers hold in double precision


def panels(matrices: Array, dtype: DTypeLike) -> NDArray[Any]:
    """Matrices (B, m, n) in the order that `times_matrix` reads: (B, m/6 rounded up, n, 6)."""
    count, m, n = matrices.shape
    padded = np.pad(matrices, [(0, 0), (0, -m % _ROWS), (0, 0)])
    shaped = padded.reshape(count, padded.shape[1] // _ROWS, _ROWS, n)
    return np.ascontiguousarray(shaped.swapaxes(2, 3), dtype)


class Operator(NamedTuple):
    """blocks + left · right. For `entries`, see `Blocks`; with none, each chain chooses one block.

    Without blocks, those are the identity.
    """

    entries: NDArray[np.int64]
    blocks: NDArray[Any]
    left: NDArray[Any]
    right: NDArray[Any]

    @classmethod
    def of(cls, entries: Any, blocks: Array, left: Array, right: Array, dtype: DTypeLike) -> Self:
        own = np.ascontiguousarray(entries, np.int64), panels(blocks, dtype)
        return cls(*own, np.ascontiguousarray(left, dtype), panels(right[None], dtype))

    @property
    def room(self) -> int:
        """The slots that `apply` needs to work in."""
        return 2 * self.blocks.shape[2] + self.left.shape[1] + _ROWS


@jit(inline=True)
def is_identity(operator: Operator) -> bool:
    return len(operator.blocks) == 0 and operator.left.shape[1] == 0


@jit
def times_matrix(tables: Slots, which: int, source: Slots, target: Slots, first: int) -> None:
    """Multiply by one of the constant matrices of `panels`.

    The result fills whole panels, from the slot `first` on.
    """
    _, count, n, _ = tables.shape
    w = which * count * n * _ROWS
    for place in range(first, first + count * _ROWS, _ROWS):
        s0 = s1 = s2 = s3 = s4 = s5 = filled(load(source, 0), 0)
        for j in range(n):
            x = load(source, j)
            s0, s1 = plus(s0, x, entry(tables, w)), plus(s1, x, entry(tables, w + 1))
            s2, s3 = plus(s2, x, entry(tables, w + 2)), plus(s3, x, entry(tables, w + 3))
            s4, s5 = plus(s4, x, entry(tables, w + 4)), plus(s5, x, entry(tables, w + 5))
            w += _ROWS
        store(target, place, s0)
        store(target, place + 1, s1)
        store(target, place + 2, s2)
        store(target, place + 3, s3)
        store(target, place + 4, s4)
        store(target, place + 5, s5)


@jit
def apply(operator: Operator, source: Slots, target: Slots, room: Slots, choices: Array) -> None:
    """Apply an operator to a vector.

    Both vectors have one more slot, for the padding; that of `source` holds zero.
    """
    entries, blocks, left, right = operator
    (count, width), rank = entries.shape, left.shape[1]
    for b in range(0 if count else len(blocks)):
        distance = magnitude(load(choices, 0) - b)
        if any_less(distance, 0.5):
            times_matrix(blocks, b, source, room, 0)
            for i in range(len(source) - 1):
                store(target, i, if_less(distance, 0.5, load(room, i), load(target, i)))
    for b in range(count):
        for i in range(width):
            store(room, i, load(source, entry(entries, b * width + i)))
        times_matrix(blocks, b, room, room, width)
        for i in range(width):
            store(target, entry(entries, b * width + i), load(room, width + i))
    if rank or not len(blocks):
        times_matrix(right, 0, source, room, 0)
        for i in range(len(source) - 1):
            total = load(target, i) if len(blocks) else load(source, i)
            for k in range(rank):
                total = plus(total, load(room, k), entry(left, i * rank + k))
            store(target, i, total)
