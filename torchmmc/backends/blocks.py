"""Symmetric operators on real coordinates that fall into small blocks, and how to find them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.nn.functional import pad

from torchmmc.data import Array

_COLOURS, _ROUNDS = 12, 8
_ROUNDING = 1e-7
_LEAST_WIDTH = 16  # smaller blocks are packed together


@dataclass(frozen=True)
class Blocks:
    """Which of `size` coordinates each block holds.

    Attributes:
        entries: (blocks, width), padded with `size`. An operator is (blocks, width, width).
    """

    entries: Tensor
    size: int

    @cached_property
    def _places(self) -> Tensor:
        return self.entries.flatten().argsort(stable=True)[: self.size]

    def gathered(self, vectors: Tensor) -> Tensor:
        """Vectors as (blocks, width, chains). With the chains last, reordering copies rows."""
        columns = pad(vectors.flatten(1), (0, 1)).T.contiguous()
        return columns.index_select(0, self.entries.flatten()).view(*self.entries.shape, -1)

    def scattered(self, parts: Tensor) -> Tensor:
        return parts.flatten(0, 1).index_select(0, self._places).T.contiguous()

    def apply(self, operator: Tensor, vectors: Tensor) -> Tensor:
        product = torch.bmm(operator, self.gathered(vectors.to(operator.dtype)))
        return self.scattered(product).view(vectors.shape)


def probed(times: Callable[[Array], Array], size: int, most_columns: int) -> csr_array | None:
    """A symmetric matrix K from the products `times(rows) = rows @ K`, or None if it is too dense.

    The columns get random colours, and one product sums all of a colour. Where a row has a single
    entry of that colour, a second product with the columns' numbers as weights tells which, and a
    third confirms it. What is found is taken out, and the next round has new colours. So a sparse
    matrix takes a few hundred products, however large. The last rows are read off one by one.
    """
    random, found = np.random.default_rng(0), csr_array((size, size))
    weights = np.stack([np.ones(size), np.arange(size) / size, random.uniform(1, 2, size)])
    test = random.normal(size=(2, size))
    answer = times(test)
    floor = _ROUNDING * np.abs(answer).max()
    for round in range(_ROUNDS + 1):
        left = np.flatnonzero((np.abs(answer - test @ found) > 10 * floor).any(0))
        if len(left) <= 6 * _COLOURS or round == _ROUNDS or (round and not found.nnz):
            break
        colours = random.integers(_COLOURS, size=size)
        rows = (weights[:, None] * (colours == np.arange(_COLOURS)[:, None])).reshape(-1, size)
        sums, numbered, checks = (times(rows) - rows @ found).reshape(3, _COLOURS, size)
        colour, row = np.nonzero(np.abs(sums) > floor)
        values = sums[colour, row]
        column = (size * numbered[colour, row] / values).round().clip(0, size - 1).astype(int)
        lone = np.abs(checks[colour, row] - weights[2, column] * values) < 1e-6 * np.abs(values)
        lone &= colours[column] == colour
        found = found + csr_array((values[lone], (column[lone], row[lone])), (size, size))
    if len(left) > most_columns:
        return None
    for part in np.array_split(left, len(left) // 32 + 1) if len(left) else ():
        units = csr_array((np.ones(len(part)), (np.arange(len(part)), part)), (len(part), size))
        rest = times(units.toarray()) - (units @ found.T).toarray()
        found = found + csr_array(np.where(np.abs(rest) > floor, rest, 0).T) @ units
    return csr_array((found + found.T) / 2)


def partition(matrix: csr_array) -> Array:
    """The `entries` of blocks that each hold some of the matrix's connected components."""
    size, labels = matrix.shape[0], connected_components(matrix, directed=False)[1]
    counts = np.bincount(labels)
    members = np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1])
    members.sort(key=len)
    width, rows, small = max(counts.max(), min(_LEAST_WIDTH, size)), [], 0
    while small < len(members):  # the largest that is left, and the smallest that fit beside it
        row = members.pop().tolist()
        while small < len(members) and len(row) + len(members[small]) <= width:
            row += members[small].tolist()
            small += 1
        rows.append(row + [size] * (width - len(row)))
    return np.array(rows)


def dense_blocks(matrix: csr_array, entries: Array) -> Array:
    """The matrix as an operator on these blocks, with zeros for the padding."""
    block, place = np.divmod(np.argsort(entries.ravel(), kind="stable"), entries.shape[1])
    listed, operator = matrix.tocoo(), np.zeros((*entries.shape, entries.shape[1]))
    operator[block[listed.row], place[listed.row], place[listed.col]] = listed.data
    return operator
