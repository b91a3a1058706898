"""A program on a GPU: its tables in the order that machine.cuh reads, and what it costs."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.backends.cuda.card import Block, Card
from torchmmc.compiler.program import FUNCTION, PRODUCT, REPULSION, SUM, Program, cycles

# No card has been timed. These follow from its clock and from the loads that a product needs.
_SECONDS_A_CYCLE = 4e-11  # on a busy processor, for each of a CPU's cycles for eight chains
_ALONE = 3.0  # so much slower is a block that has no others to hide its waits
_SECONDS_A_LEVEL = 5e-7


def _items(line: list[int]) -> NDArray[np.int64] | None:
    """The tasks of a line, or None if the whole block does it together."""
    if line[0] in (SUM, FUNCTION):
        return np.arange(line[1])
    if line[0] == PRODUCT:
        rows, columns = np.mgrid[: line[4] : 2, : line[6] : 2].reshape(2, -1)
        return np.asarray(rows << 16 | columns)[(rows >= columns) | (line[8] == 0)]
    return np.arange(line[3]) if line[0] == REPULSION and line[4] else None


def _by_terms(program: Program) -> tuple[NDArray[Any], NDArray[Any]]:
    """The indices and the weights, with those of each line transposed."""
    indices, weights = program.indices.copy(), program.weights.copy()

    def transpose(table: NDArray[Any], first: int, rows: int, width: int) -> None:
        own = table[first : first + rows * width]
        own[:] = own.reshape(rows, width).T.ravel()

    for kind, rows, second, third, index, weight in program.code[:, :6].tolist():
        if kind == SUM:
            transpose(indices, index, rows, 1 + second + 2 * third)
            transpose(weights, weight, rows, second + third)
        elif kind == FUNCTION:
            transpose(indices, third, rows, 4)
    return indices, weights


class Tables:
    """A program for a card.

    Attributes:
        tasks: how many tasks the levels have in which most of the work is done.
        memory: the doubles that one copy of its memory takes.
        kinds, aligned: its instructions as bits, and whether all complex numbers are aligned.
    """

    def __init__(self, card: Card, program: Program) -> None:
        self.card, self.program, code = card, program, program.code
        self._size = program.size + -program.size % 4  # so that each copy is aligned
        self.memory = self._size * program.weights.itemsize // 8
        self.real = "float" if program.weights.dtype == np.float32 else "double"
        self.kinds = int((1 << np.unique(code[:, 0])).sum())
        self.aligned = not (code[(code[:, 0] == PRODUCT) & (code[:, 7] == 2), 1:4] % 2).any()
        self._items = [_items(line) for line in code.tolist()]
        # A line that is done together has work for about a quarter of its entries.
        sizes = [
            max(line[2:4]) ** 2 // 4 if own is None else len(own)
            for line, own in zip(code[:, :4].tolist(), self._items, strict=True)
        ]
        counts, work = (
            np.add.reduceat(v, program.levels[:-1]) for v in (np.array(sizes), cycles(code) + 1)
        )
        self.tasks = max(int(np.exp(np.average(np.log(counts + 1), weights=work))), 1)
        self._busy = _SECONDS_A_CYCLE * work.sum()

    def seconds(self, points: int, copies: int = 1) -> float:
        """About what it takes at so many points, of which each block has so many."""
        alone = _ALONE * self._busy * copies + _SECONDS_A_LEVEL * len(self.program.levels)
        return float(max(alone, points * self._busy / self.card.processors))

    @cached_property
    def fields(self) -> tuple[Any, ...]:
        """The `Program` of machine.cuh."""
        program, items, tensor = self.program, self._items, self.card.tensor
        tasks = [
            np.zeros((0, 2)) if own is None else np.stack([0 * own + k, own], 1)
            for k, own in enumerate(items)
        ]
        wholes = [k for k, own in enumerate(items) if own is None]
        firsts = np.array([0, *itertools.accumulate(map(len, tasks))])[program.levels]
        levels = np.stack([firsts, np.searchsorted(wholes, program.levels)], 1)
        indices, weights = _by_terms(program)
        lists = program.code, levels, np.concatenate(tasks), wholes, indices
        sizes = len(levels) - 1, self._size, program.spare, program.output, program.inputs
        return *(tensor(each, np.int32) for each in lists), tensor(weights), *sizes

    def __call__(self, x: Tensor, width: int) -> Tensor:
        inputs = x.detach().double().contiguous()
        outputs, block = inputs.new_empty(len(x), width), Block(self.tasks, self.memory)
        options = {"REAL": self.real, "KINDS": self.kinds, "ALIGNED": int(self.aligned)}
        fields = self.fields, inputs, outputs, len(x), width
        self.card.launch("evaluate.cu", options, block, len(x), *fields)
        return outputs
