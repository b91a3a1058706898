"""The tables of a `Program`, and a place in the machine's memory for each result.

Every instruction gets fresh slots at first. At the end, instructions that do not depend on each
other are gathered into levels. Results that are no longer needed give their slots to those of later
levels, which keeps the memory in the processor's cache.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from torchmmc.compiler import program
from torchmmc.compiler.program import (
    EIGEN,
    EXPONENTIAL,
    FUNCTION,
    INVERSE,
    LINE,
    PRODUCT,
    REPULSION,
    SUM,
    Program,
)
from torchmmc.compiler.rows import Indices, Rows
from torchmmc.data import Array

_LEVEL_SLOTS = 2048  # a level that writes so many has work for all threads


@dataclass
class _Instruction:
    """One instruction of a program.

    Its line of code is the kind, the `places`, the `numbers`, and where its tables begin. It
    writes `count` slots of the result that begins at the slot `target`.
    """

    kind: int
    target: int
    count: int
    places: list[int]
    numbers: list[int]
    indices: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    weights: Array = field(default_factory=lambda: np.zeros(0))


class Assembler:
    """It collects the instructions of a program. Its methods return their result's first slot."""

    def __init__(self, inputs: int) -> None:
        self.instructions: list[_Instruction] = []
        self.bounds, self.spare = [0, 1 + inputs], 0

    def _fresh(self, count: int) -> int:
        self.bounds.append(self.bounds[-1] + count)
        return self.bounds[-2]

    def sum(self, count: int, owners: Indices, places: Indices, weights: Array) -> int:
        """Add an instruction for sums of terms.

        A term is a weight times the two slots of a row of `places`. Zeros stay: see `Tape`.
        """
        first = self._fresh(count)
        pairs, kinds = np.unique(places.min(1) << 32 | places.max(1), return_inverse=True)
        rows = Rows.of_terms(count, owners, kinds, weights, np.ones(len(pairs), bool))
        low, high = np.divmod(pairs[rows.slots], 2**32)  # the linear terms of a row come first
        linear = rows.count(low == 0)
        shapes = linear << 32 | rows.lengths - linear
        for shape in np.unique(shapes).tolist():
            own, (ones, twos) = np.flatnonzero(shapes == shape), divmod(shape, 2**32)
            terms = rows.starts[own, None] + np.arange(ones + twos)
            both = np.stack([low[terms[:, ones:]], high[terms[:, ones:]]], 2).reshape(len(own), -1)
            indices = np.hstack([first + own[:, None], high[terms[:, :ones]], both]).ravel()
            tables = indices, rows.weights[terms].ravel()
            numbers = [len(own), ones, twos]
            self.instructions.append(_Instruction(SUM, first, len(own), [], numbers, *tables))
        return first

    def function(self, name: str, arguments: list[Indices]) -> int:
        count = len(arguments[0])
        first = self._fresh(count)
        indices = np.stack([first + np.arange(count), *(3 * arguments)[:3]], 1).ravel()
        numbers = [count, getattr(program, name.upper())]
        self.instructions.append(_Instruction(FUNCTION, first, count, [], numbers, indices))
        return first

    def product(
        self,
        a: int,
        b: int,
        sizes: tuple[int, int, int],
        parts: int,
        factor: complex,
        symmetry: int,
        into: int | None,
    ) -> int:
        """Add a matrix product. With `into`, it is added to the matrix there."""
        count = sizes[0] * sizes[2] * parts
        first = into or self._fresh(count)
        line = [a, b, first], [*sizes, parts, symmetry, bool(into)]
        weights = np.array([factor.real, factor.imag])
        self.instructions.append(_Instruction(PRODUCT, first, count, *line, weights=weights))
        return first

    def in_place(self, kind: int, first: int, n: int, more: bool) -> None:
        """Add an instruction that replaces a matrix. `more` is the last number of its line."""
        self.instructions.append(_Instruction(kind, first, 2 * n * n, [first], [n, more]))
        spares = {
            INVERSE: 9 * n,
            EIGEN: 3 * n * n + 12 * n,
            EXPONENTIAL: 6 * (1 + more) * n * n,
        }
        self.spare = max(self.spare, spares[kind])

    def repulsion(self, a: int, n: int, gradient: bool) -> int:
        first, self.spare = self._fresh(n if gradient else 1), max(self.spare, 2 * n)
        self.instructions.append(_Instruction(REPULSION, first, n, [a, first], [n, gradient]))
        return first

    def program(self, output: int) -> Program:
        bounds = np.array(self.bounds)
        result_at = np.arange(len(bounds) - 1).repeat(np.diff(bounds))
        touched = [
            np.unique(result_at[np.append(own.indices, own.places).astype(int)]).tolist()
            for own in self.instructions
        ]
        levels = self._levels(touched, result_at)
        shifts, size = self._shifts(bounds, touched, levels, int(result_at[output]))
        moved = np.arange(bounds[-1]) + shifts.repeat(np.diff(bounds))
        ordered = [self.instructions[k] for k in np.argsort(levels, kind="stable")]
        code, index, weight = np.zeros((len(ordered), LINE), np.int64), 0, 0
        for line, own in zip(code, ordered, strict=True):
            tables = {SUM: [index, weight], FUNCTION: [index], PRODUCT: [weight]}
            numbers = [own.kind, *moved[own.places], *own.numbers, *tables.get(own.kind, [])]
            line[: len(numbers)] = numbers
            index, weight = index + len(own.indices), weight + len(own.weights)
        indices = np.concatenate([moved[own.indices].astype(np.uint32) for own in ordered])
        weights = np.concatenate([own.weights for own in ordered])
        firsts = np.append(0, np.bincount(levels).cumsum())
        sizes = int(moved[output]), size, size + self.spare, self.bounds[1] - 1
        return Program(code, firsts, indices, weights, *sizes)

    def _levels(self, touched: list[list[int]], result_at: Indices) -> list[int]:
        """For each instruction, the first level that has room and comes after all that it needs.

        The lines of one sum write different rows, and so do not wait for each other.
        """
        written, used, filled = (defaultdict[int, int](int) for _ in range(3))
        levels = []
        for own, results in zip(self.instructions, touched, strict=True):
            target = int(result_at[own.target])
            level = max([written[result] for result in results if result != target], default=0)
            level = level if own.kind == SUM else max(level, used[target])
            while filled[level] >= _LEVEL_SLOTS:
                level += 1
            filled[level] += own.count
            written[target] = max(written[target], level + 1)
            used |= {result: max(used[result], level + 1) for result in results}
            levels.append(level)
        return levels

    @staticmethod
    def _shifts(
        bounds: Indices, touched: list[list[int]], levels: list[int], output: int
    ) -> tuple[Indices, int]:
        """How far each result moves, and the size of the memory. The input stays."""
        first_use, last_use, sizes = dict[int, int](), dict[int, int](), np.diff(bounds)
        # Complex numbers are aligned, and a vector of eight lanes may spill beyond the input.
        sizes[0] += 7
        sizes = (sizes + sizes % 2).tolist()
        for level, results in sorted(zip(levels, touched, strict=True)):
            for result in results:
                first_use.setdefault(result, level)
                last_use[result] = level
        last_use.pop(output, None)
        events = [(time, 0, result) for result, time in first_use.items() if result]
        events += [(time, 1, result) for result, time in last_use.items() if result]
        starts, size, free = (
            np.zeros(len(sizes), np.int64),
            sizes[0],
            defaultdict[int, list[int]](list),
        )
        for _, ends, result in sorted(events):
            alike = free[sizes[result]]
            if ends:
                alike.append(starts[result])
            else:
                starts[result], size = (
                    (alike.pop(), size) if alike else (size, size + sizes[result])
                )
        return starts - bounds[:-1], size
