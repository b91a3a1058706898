"""The machine's instructions. Each is compiled when a program first needs it.

An instruction gets the address of a line of the program, which is followed by

    KERNEL            the address of the instruction itself
    SPARE             the first slot of scratch
    INDICES, WEIGHTS  the addresses of the program's tables
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import from_dtype, types

from torchmmc.backends.kernels.addresses import ENDLESS, array_at, in_single, slots_at
from torchmmc.backends.kernels.eigen import decompose
from torchmmc.backends.kernels.exponential import exponentiate
from torchmmc.backends.kernels.inverse import invert, modulus
from torchmmc.backends.kernels.jit import by_address, jit
from torchmmc.backends.kernels.lanes import Vector, entry, filled, if_less, load, plus, root, store
from torchmmc.backends.kernels.products import product
from torchmmc.backends.kernels.repulsion import repulsion, repulsion_force
from torchmmc.compiler.program import (
    ATAN2,
    COS,
    DIVIDE,
    EIGEN,
    EQUAL,
    EXP,
    EXPM1,
    EXPONENTIAL,
    FUNCTION,
    HYPOT,
    INVERSE,
    LESS,
    LINE,
    LOG,
    LOG1P,
    MAXIMUM,
    NORM,
    POWER,
    PRODUCT,
    REPULSION,
    SELECT,
    SIN,
    SQRT,
    SUM,
    TANH,
)

KERNEL, SPARE, INDICES, WEIGHTS, BOUND_LINE = range(LINE, LINE + 5)

Pointer = Any


def _sum(line: Pointer, memory: Pointer, chains: int) -> None:
    v, rows, linear, quadratic = slots_at(memory), line[1], line[2], line[3]
    indices, i = array_at(line[INDICES], np.uint32, (ENDLESS,)), line[4]
    weights, w = array_at(line[WEIGHTS], v, (ENDLESS,)), line[5]
    zero = filled(load(v, 0), 0)
    if linear == 2 and not quadratic:  # the commonest by far
        for _ in range(rows):
            total = load(v, entry(indices, i + 1)) * entry(weights, w)
            total = plus(total, load(v, entry(indices, i + 2)), entry(weights, w + 1))
            store(v, entry(indices, i), total)
            i, w = i + 3, w + 2
        return
    for _ in range(rows):
        place, i = entry(indices, i), i + 1
        total, other = zero, zero  # they take turns, so that a long sum need not wait for itself
        for _ in range(linear):
            total, other = other, plus(total, load(v, entry(indices, i)), entry(weights, w))
            i, w = i + 1, w + 1
        for _ in range(quadratic):
            x = load(v, entry(indices, i)) * entry(weights, w)
            total, other = other, plus(total, x, load(v, entry(indices, i + 1)))
            i, w = i + 2, w + 1
        store(v, place, total + other)


@jit(inline=True)
def _scalar(function: int, a: float, b: float) -> float:
    if function == EQUAL:
        return 1.0 if a == b else 0.0
    if function == MAXIMUM:
        return a if a > b or math.isnan(a) else b
    if function == POWER:
        return math.pow(a, b)
    if function == ATAN2:
        return math.atan2(a, b)
    if function in (EXP, EXPM1):
        return math.exp(a) if function == EXP else math.expm1(a)
    if function in (LOG, LOG1P):
        return math.log(a) if function == LOG else math.log1p(a)
    if function in (SIN, COS):
        return math.sin(a) if function == SIN else math.cos(a)
    return math.tanh(a) if function == TANH else math.erf(a)


def _function(line: Pointer, memory: Pointer, chains: int) -> None:
    v, indices, function = (
        slots_at(memory),
        array_at(line[INDICES], np.uint32, (ENDLESS,)),
        line[2],
    )
    for i in range(line[3], line[3] + 4 * line[1], 4):
        out, a, b, c = indices[i], indices[i + 1], indices[i + 2], indices[i + 3]
        if function == SELECT:
            store(v, out, if_less(0, load(v, a), load(v, b), load(v, c)))
        elif function == LESS:
            store(v, out, if_less(load(v, a), load(v, b), 1, 0))
        elif function == DIVIDE:
            store(v, out, load(v, a) / load(v, b))
        elif function in (SQRT, NORM):
            store(v, out, root(load(v, a)))
        elif function == HYPOT:
            store(v, out, modulus(load(v, a), load(v, b)))
        else:
            for lane in range(chains):
                v[out, lane] = _scalar(function, np.float64(v[a, lane]), np.float64(v[b, lane]))


def _product(line: Pointer, memory: Pointer, chains: int) -> None:
    v, w = slots_at(memory), line[10]
    weights = array_at(line[WEIGHTS], v, (ENDLESS,))
    places, sizes = (line[1], line[2], line[3]), (line[4], line[5], line[6])
    factor = complex(np.float64(weights[w]), np.float64(weights[w + 1]))
    product(v, places, sizes, line[7], factor, line[8], line[9] != 0, line[SPARE])


def _inverse(line: Pointer, memory: Pointer, chains: int) -> None:
    invert(slots_at(memory), line[1], line[2], line[3] != 0, line[SPARE])


def _repulsion(line: Pointer, memory: Pointer, chains: int) -> None:
    v, a, out, n = slots_at(memory), line[1], line[2], line[3]
    if line[4] == 0:
        repulsion(v, a, n, out, line[SPARE])
    elif line[4] == 1:
        repulsion_force(v, a, n, out, v[line[SPARE] :])
    else:
        repulsion_force(v, a, n, out, in_single(v[line[SPARE] :]))


def _eigen(line: Pointer, memory: Pointer, chains: int) -> None:
    decompose(slots_at(memory), line[1], line[2], line[3] != 0, line[SPARE])


def _exponential(line: Pointer, memory: Pointer, chains: int) -> None:
    exponentiate(slots_at(memory), line[1], line[2], line[3] != 0, line[SPARE])


_BY_KIND: dict[int, Callable[..., None]] = {
    SUM: _sum,
    FUNCTION: _function,
    PRODUCT: _product,
    INVERSE: _inverse,
    REPULSION: _repulsion,
    EIGEN: _eigen,
    EXPONENTIAL: _exponential,
}


def instruction(kind: int, dtype: np.dtype[Any], lanes: int) -> int:
    """The address of an instruction, for a memory of this precision and width."""
    memory = types.CPointer(Vector(from_dtype(dtype), lanes))
    signature = types.void(types.CPointer(types.int64), memory, types.int64)
    return int(by_address(_BY_KIND[kind], signature).address)
