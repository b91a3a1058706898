"""A program: a formula as tables, which any back end can run.

It works on a memory of numbered *slots*, each holding one real number for each chain. Slot 0 holds
1, and the input follows. A line of `code` is one of:

    SUM         rows, linear, quadratic, index, weight
    FUNCTION    rows, function, index
    PRODUCT     a, b, out, m, k, n, parts, symmetry, adds, weight
    INVERSE     a, n, whole
    REPULSION   a, out, n, and 0 for its value, or 1 or 2 for its gradient in double or single
    EIGEN       a, n, vectors
    EXPONENTIAL a, n, derivative

`index` and `weight` are where the line's share of those tables begins. A row of a sum has in
`indices` its own slot, one slot for each linear term and two for each quadratic term, and a weight
for each term. A row of a function has its own slot and those of three arguments.

A matrix lies row by row, and a complex entry takes two slots. An inverse, eigenvectors or an
exponential replace their complex matrix, and `tape.py` says what the slots after it hold.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SUM, FUNCTION, PRODUCT, INVERSE, REPULSION, EIGEN, EXPONENTIAL = range(7)
LINE = 11  # numbers

# NORM is the root of a sum of squares, and HYPOT is |a + ib| with no square that could overflow.
SELECT, LESS, DIVIDE, SQRT, NORM, HYPOT, EQUAL, MAXIMUM, POWER, ATAN2 = range(10)
EXP, EXPM1, LOG, LOG1P, SIN, COS, TANH, ERF = range(10, 18)


class Program(NamedTuple):
    """The tables of instructions that compute a formula.

    The results begin at the slot `output`, and the slots from `spare` to `size` are scratch.

    Attributes:
        levels: the first line of each level, and last the number of lines. The lines of a level
            do not depend on each other, so threads may share them.
    """

    code: NDArray[np.int64]
    levels: NDArray[np.int64]
    indices: NDArray[np.uint32]
    weights: NDArray[Any]
    output: int
    spare: int
    size: int
    inputs: int


def cycles(code: NDArray[np.int64]) -> NDArray[np.float64]:
    """About how many cycles each line takes, on a processor with a lane for each chain."""
    kind, first, second, third, m, k, n, parts, symmetry = code[:, :9].T.astype(float)
    costs = {
        SUM: 3 * first * (second + third),
        FUNCTION: 40 * first,
        PRODUCT: 0.6 * m * k * n * parts**2 / (1 + abs(symmetry)),
        INVERSE: 5 * second**3,
        REPULSION: 3 * third**2,
        EIGEN: (2 + 6 * third) * second**3 + 70 * second**2,
        EXPONENTIAL: 20 * (1 + 2 * third) * second**3,
    }
    return np.select([kind == each for each in costs], list(costs.values()))
