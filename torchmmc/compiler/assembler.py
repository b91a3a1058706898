"""The tables of a `Program`, and a place in the machine's memory for each result.

Every instruction gets fresh slots at first. At the end, results that are no longer needed give
their slots to later ones, which keeps the memory in the processor's cache.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from torchmmc.compiler import program
from torchmmc.compiler.program import (
    FUNCTION,
    INVERSE,
    LINE,
    PANEL_SLOTS,
    PRODUCT,
    REPULSION,
    SUM,
    Program,
)
from torchmmc.compiler.rows import Indices, Rows
from torchmmc.data import Array


@dataclass
class _Instruction:
    """One instruction of a program.

    Its line of code is the kind, the `places`, the `numbers`, and where its tables begin.
    """

    kind: int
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
            self.instructions.append(_Instruction(SUM, [], [len(own), ones, twos], *tables))
        return first

    def function(self, name: str, arguments: list[Indices]) -> int:
        count = len(arguments[0])
        first = self._fresh(count)
        indices = np.stack([first + np.arange(count), *(3 * arguments)[:3]], 1).ravel()
        self.instructions.append(
            _Instruction(FUNCTION, [], [count, getattr(program, name.upper())], indices)
        )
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
        first = into or self._fresh(sizes[0] * sizes[2] * parts)
        numbers, weights = (
            [*sizes, parts, symmetry, bool(into)],
            np.array([factor.real, factor.imag]),
        )
        self.instructions.append(_Instruction(PRODUCT, [a, b, first], numbers, weights=weights))
        self.spare = max(self.spare, PANEL_SLOTS * sizes[1])
        return first

    def inverse(self, first: int, n: int, whole: bool) -> None:
        self.instructions.append(_Instruction(INVERSE, [first], [n, whole]))
        self.spare = max(self.spare, n)

    def repulsion(self, a: int, n: int, gradient: bool) -> int:
        first, self.spare = self._fresh(n if gradient else 1), max(self.spare, 2 * n)
        self.instructions.append(_Instruction(REPULSION, [a, first], [n, gradient]))
        return first

    def program(self, output: int) -> Program:
        bounds = np.array(self.bounds)
        shifts, size = self._shifts(bounds)
        moved = np.arange(bounds[-1]) + shifts.repeat(np.diff(bounds))
        code, index, weight = np.zeros((len(self.instructions), LINE), np.int64), 0, 0
        for line, own in zip(code, self.instructions, strict=True):
            tables = {SUM: [index, weight], FUNCTION: [index], PRODUCT: [weight]}
            numbers = [own.kind, *moved[own.places], *own.numbers, *tables.get(own.kind, [])]
            line[: len(numbers)] = numbers
            index, weight = index + len(own.indices), weight + len(own.weights)
        indices = np.concatenate(
            [moved[own.indices].astype(np.uint32) for own in self.instructions]
        )
        weights = np.concatenate([own.weights for own in self.instructions])
        return Program(
            code, indices, weights, int(moved[output]), size, size + self.spare, self.bounds[1] - 1
        )

    def _shifts(self, bounds: Indices) -> tuple[Indices, int]:
        """How far each result moves, and the size of the memory. The input stays."""
        first_use, last_use, sizes = dict[int, int](), dict[int, int](), np.diff(bounds).tolist()
        result_at = np.arange(len(sizes)).repeat(sizes)
        for time, own in enumerate(self.instructions):
            for result in np.unique(
                result_at[np.append(own.indices, own.places).astype(int)]
            ).tolist():
                first_use.setdefault(result, time)
                last_use[result] = time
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
