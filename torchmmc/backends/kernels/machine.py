"""The machine that runs a `Program` on eight chains at once. It is the same for all actions."""

import math
from typing import NamedTuple

import numpy as np

from torchmmc.backends.kernels.inverse import invert, modulus
from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    LANES,
    Slots,
    entry,
    filled,
    if_less,
    load,
    plus,
    root,
    store,
)
from torchmmc.backends.kernels.products import complex_product, product_by_blas, real_product
from torchmmc.backends.kernels.repulsion import repulsion, repulsion_force
from torchmmc.compiler.program import (
    ATAN2,
    COS,
    DIVIDE,
    EQUAL,
    EXP,
    EXPM1,
    FUNCTION,
    HYPOT,
    INVERSE,
    LESS,
    LOG,
    LOG1P,
    MAXIMUM,
    NORM,
    POWER,
    REPULSION,
    SELECT,
    SIN,
    SQRT,
    SUM,
    TANH,
    Program,
)


class Machine(NamedTuple):
    """A program with the memory that it runs in.

    Products with an m k n of `blas_from` or more go to BLAS, one chain at a time.
    """

    program: Program
    memory: Slots
    blas_from: int


@jit
def _sum(v: Slots, indices: Slots, weights: Slots, line: tuple[int, ...]) -> None:
    rows, linear, quadratic, i, w = line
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


@jit
def _function(v: Slots, indices: Slots, rows: int, function: int, first: int, chains: int) -> None:
    for i in range(first, first + 4 * rows, 4):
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


@jit
def execute(machine: Machine, chains: int) -> None:
    """Run the program once. Only the first `chains` lanes count."""
    (code, indices, weights, _, spare, _, _), v, blas_from = machine
    store(v, 0, filled(load(v, 0), 1))
    for k in range(len(code)):
        kind, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3]
        if kind == SUM:
            _sum(v, indices, weights, (a, b, c, code[k, 4], code[k, 5]))
        elif kind == FUNCTION:
            _function(v, indices, a, b, c, chains)
        elif kind == INVERSE:
            invert(v, a, b, c != 0, spare)
        elif kind == REPULSION:
            if code[k, 4] == 0:
                repulsion(v, a, c, b, spare)
            elif code[k, 4] == 1:
                repulsion_force(v, a, c, b, v[spare:])
            else:
                repulsion_force(v, a, c, b, v[spare:].view(np.float32))
        else:
            sizes, parts = (code[k, 4], code[k, 5], code[k, 6]), code[k, 7]
            symmetry, adds, w = code[k, 8], code[k, 9] != 0, code[k, 10]
            factor = complex(weights[w], weights[w + 1])
            if sizes[0] * sizes[1] * sizes[2] >= blas_from:
                product_by_blas(v, (a, b, c), sizes, factor, symmetry, adds, parts, chains)
            elif parts == 2:
                complex_product(v, (a, b, c), sizes, factor, symmetry, adds, spare)
            else:
                real_product(v, (a, b, c), sizes, factor, symmetry, adds, spare)


@jit
def on_rows(machine: Machine, inputs: Slots, outputs: Slots) -> None:
    """Run the program on each row of `inputs`, which gives one row of `outputs`."""
    program, v, _ = machine
    for first in range(0, len(inputs), LANES):
        chains = min(LANES, len(inputs) - first)
        for i in range(inputs.shape[1]):
            for c in range(LANES):
                v[1 + i, c] = inputs[first + min(c, chains - 1), i]
        execute(machine, chains)
        for i in range(outputs.shape[1]):
            for c in range(chains):
                outputs[first + c, i] = v[program.output + i, c]
