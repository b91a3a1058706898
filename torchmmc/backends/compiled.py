"""A function of real coordinates with its gradient, as programs, and the means to run them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.kernels.jit import on_threads
from torchmmc.backends.kernels.lanes import LANES, zeros
from torchmmc.backends.kernels.machine import Machine, on_rows
from torchmmc.compiler.gradient import gradient
from torchmmc.compiler.lowering import lowered
from torchmmc.compiler.program import FUNCTION, INVERSE, PRODUCT, REPULSION, Program
from torchmmc.compiler.rows import Rows
from torchmmc.compiler.tape import Repulsion
from torchmmc.compiler.tracer import traced
from torchmmc.compiler.values import Real

# By the number of chains: the size of matrix from which BLAS beats lanes, some of which stand idle.
_BLAS_FROM = (12, 22, 32, 44, 56, 68, 80, 88)
_BRIEF = 3e-4  # seconds
_CYCLE = 4e-10  # seconds, roughly


@dataclass(frozen=True)
class Compiled:
    """The programs of an energy and of its gradient.

    Attributes:
        second: 1 if `value` has a second result, and otherwise 0.
        force_dtype: the precision in which a trajectory may hold the gradient.
    """

    value: Program
    slope: Program
    second: int
    force_dtype: Any = np.float64

    @classmethod
    @np.errstate(all="ignore")  # a formula may have infinite constants
    def of(cls, function: Callable[[Tensor], Tensor], example: Tensor) -> Self:
        """Trace `function` on an `example` batch of one point. It may raise `NotCompiled`.

        Results after the first are eigenvalues. Their repulsion is taken off the first, and is the
        second result of `value`.
        """
        tape, rows = traced(function, example)
        result, others = Real.of(tape, rows[np.arange(1)]), []
        if len(rows) > 1:
            repulsion = Repulsion((rows[np.arange(1, len(rows))],), gradient=False)
            others.append(tape.record(repulsion, tape.unknown(1), partial=True))
            result = result - Real.of(tape, others[0])
        value = lowered(tape, Rows.joined(result.flat, *others))
        return cls(value, lowered(tape, gradient(tape, result.flat)), len(others))

    def in_single_precision(self) -> Self:
        """A copy whose gradient is single; with a repulsion, only that part is."""
        code, slope = self.slope.code.copy(), self.slope
        repulsions = (code[:, 0] == REPULSION) & (code[:, 4] > 0)
        code[repulsions, 4] = 2
        with np.errstate(over="ignore"):
            weights = slope.weights if repulsions.any() else slope.weights.astype(np.float32)
        return replace(
            self, slope=slope._replace(code=code, weights=weights), force_dtype=np.float32
        )

    @cached_property
    def _products(self) -> tuple[Any, Any]:
        """The m k n of each product in the gradient, and its cycles in lanes."""
        m, k, n, parts, symmetry = self.slope.code[self.slope.code[:, 0] == PRODUCT, 4:9].T
        return m * k * n, 0.6 * m * k * n * parts**2 / (1 + abs(symmetry))

    @cached_property
    def _largest_product(self) -> int:
        return int(self._products[0].max(initial=0))

    @cached_property
    def seconds(self) -> float:
        """About what the gradients of eight chains take. It is an estimate, never a timing."""
        kinds, first, second, third = self.slope.code[:, :4].T
        others = 40 * first[kinds == FUNCTION].sum() + 5 * (second[kinds == INVERSE] ** 3).sum()
        others += 3 * (third[kinds == REPULSION] ** 2).sum()
        return float(_CYCLE * (3 * len(self.slope.weights) + self._products[1].sum() + others + 1))

    @cached_property
    def polynomial(self) -> bool:
        return not np.isin(self.value.code[:, 0], (FUNCTION, INVERSE)).any()

    @staticmethod
    def machine(program: Program, chains: int) -> Machine:
        """A machine for one thread's part of a batch of so many chains."""
        memory = zeros(program.size, program.weights.dtype, first=1 + program.inputs)
        return Machine(program, memory, _blas_from(chains))

    def shared_out(
        self,
        work: Callable[[slice], None],
        chains: int,
        gradients: float,
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        """Do `work` on parts of a batch, given about how many gradients each chain takes."""
        by_blas = self._products[0] >= _blas_from(chains)
        unit = 1 if self._products[1][by_blas].sum() * _CYCLE > self.seconds / 3 else LANES
        seconds = gradients * self.seconds * unit / LANES

        def part(units: slice) -> None:
            work(slice(unit * units.start, min(unit * units.stop, chains)))

        on_threads(part, -(-chains // unit), seconds, meanwhile)

    def _evaluated(self, program: Program, x: Tensor, width: int) -> Tensor:
        inputs = np.ascontiguousarray(x.detach().flatten(1).numpy(), np.float64)
        outputs = np.empty((len(x), width))

        def work(rows: slice) -> None:
            on_rows(self.machine(program, len(x)), inputs[rows], outputs[rows])

        brief = len(x) * self.seconds / LANES < _BRIEF
        if self.polynomial and self._largest_product < _blas_from(len(x)) and brief:
            work(slice(None))  # to limit or share threads would cost more
        else:
            self.shared_out(work, len(x), 1)
        return torch.from_numpy(outputs)

    def values(self, x: Tensor) -> Tensor:
        return self._evaluated(self.value, x, 1).view(-1)

    def gradients(self, x: Tensor) -> Tensor:
        """The gradient at each point, with zero in place of NaN."""
        return self._evaluated(self.slope, x, x[0].numel()).view(x.shape).nan_to_num_(0)


def program_of(function: Callable[[Tensor], Tensor], example: Tensor) -> Program:
    """The program for all the values of a function, with no gradient."""
    return lowered(*traced(function, example))


def _blas_from(chains: int) -> int:
    return _BLAS_FROM[min(chains, LANES) - 1] ** 3
