"""A program: a formula as tables, which any back end can run.

It works on a memory of numbered *slots*, each holding one real number for each chain. Slot 0 holds
1, and the input follows. A line of `code` is one of:

    SUM       rows, linear, quadratic, index, weight
    FUNCTION  rows, function, index
    PRODUCT   a, b, out, m, k, n, parts, symmetry, adds, weight
    INVERSE   a, n, whole
    REPULSION a, out, n, and 0 for its value, or 1 or 2 for its gradient in double or single

`index` and `weight` are where the line's share of those tables begins. A row of a sum has in
`indices` its own slot, one slot for each linear term and two for each quadratic term, and a weight
for each term. A row of a function has its own slot and those of three arguments.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

SUM, FUNCTION, PRODUCT, INVERSE, REPULSION = range(5)
LINE = 11  # numbers

# NORM is the root of a sum of squares, and HYPOT is |a + ib| with no square that could overflow.
SELECT, LESS, DIVIDE, SQRT, NORM, HYPOT, EQUAL, MAXIMUM, POWER, ATAN2 = range(10)
EXP, EXPM1, LOG, LOG1P, SIN, COS, TANH, ERF = range(10, 18)
PANEL_SLOTS = 4  # of scratch, for each of the k in a product


class Program(NamedTuple):
    """The tables of instructions that compute a formula.

    The results begin at the slot `output`, and the slots from `spare` to `size` are scratch.
    """

    code: NDArray[np.int64]
    indices: NDArray[np.uint32]
    weights: NDArray[Any]
    output: int
    spare: int
    size: int
    inputs: int
