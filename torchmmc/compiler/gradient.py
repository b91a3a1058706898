"""The gradient of a tape's result, by reverse mode. It goes on the same tape.

The adjoint of a slot is the derivative of the result by it. Where that is a constant, as for the
product under a trace, the way back is linear and costs nothing.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchmmc.compiler.functions import exponential, split_eigen, split_inverse
from torchmmc.compiler.matrices import matmul
from torchmmc.compiler.rows import Indices, Rows
from torchmmc.compiler.tape import (
    Eigen,
    Exponential,
    Function,
    Inverse,
    Operation,
    Pairs,
    Product,
    Repulsion,
    Tape,
)
from torchmmc.compiler.values import Real, Value
from torchmmc.data import Array


def _of_maximum(g: Real, y: Real, a: Real, b: Real) -> list[Real]:
    second = a.apply("less", b)
    return [second.select(0, g), second.select(g, 0)]


def _of_atan2(g: Real, y: Real, a: Real, b: Real) -> list[Real]:
    size = a.apply("hypot", b)
    return [g / size * (b / size), -g / size * (a / size)]


def _of_power(g: Real, y: Real, a: Real, b: Real) -> list[Real]:
    return [g * b * a.apply("power", b - 1), g * y * a.apply("log")]


# From the adjoint g, the result y and the arguments, to the adjoints of the arguments.
_DERIVATIVES: dict[str, Any] = {
    "select": lambda g, y, flags, a, b: [g * 0, flags.select(g, 0), flags.select(0, g)],
    "less": lambda *_: [],
    "equal": lambda *_: [],
    "divide": lambda g, y, a, b: [g / b, -(g / b) * y],
    "sqrt": lambda g, y, a: [g / y * 0.5],
    "norm": lambda g, y, a: [y.select(g / y * 0.5, 0)],  # as torch has them at zero
    "hypot": lambda g, y, *parts: [g * y.select(part / y, 0) for part in parts],
    "maximum": _of_maximum,
    "power": _of_power,
    "atan2": _of_atan2,
    "exp": lambda g, y, a: [g * y],
    "expm1": lambda g, y, a: [g * (y + 1)],
    "log": lambda g, y, a: [g / a],
    "log1p": lambda g, y, a: [g / (a + 1)],
    "sin": lambda g, y, a: [g * a.apply("cos")],
    "cos": lambda g, y, a: [-g * a.apply("sin")],
    "tanh": lambda g, y, a: [g - g * (y * y)],
    "erf": lambda g, y, a: [g * (-a * a).apply("exp") * (2 / math.sqrt(math.pi))],
}


def gradient(tape: Tape, result: Rows) -> Rows:
    """The gradient of the result by the tape's inputs.

    Afterwards the tape no longer knows which terms make walls.
    """
    operations = list(tape.operations)
    pending: list[list[tuple[Indices, Indices, Array]]] = [[] for _ in operations]

    def pull_back(rows: Rows, adjoints: Rows) -> None:
        """Hand each term's share to the operation that made its slot."""
        terms = np.flatnonzero(rows.slots)
        terms = terms[rows.slots[terms].argsort(kind="stable")]
        shares = tape.picked(adjoints, rows.owners[terms]).scaled(rows.weights[terms])
        places = rows.slots[terms][shares.owners]
        makers, firsts = np.unique(tape.makers(places), return_index=True)
        parts = (np.split(each, firsts[1:]) for each in (places, shares.slots, shares.weights))
        for maker, *own in zip(makers.tolist(), *parts, strict=False):
            pending[maker].append(tuple(own))

    tape.forget_walls()
    pull_back(result, Rows.of_constants(np.ones(1)))
    for operation in reversed(operations):
        empty = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
        places, slots, weights = map(np.concatenate, zip(empty, *pending.pop(), strict=True))
        adjoints = tape.summed(operation.count, places - operation.first, slots, weights)
        if len(adjoints.slots):
            for pair in zip(
                operation.arguments, _adjoints(tape, operation, adjoints), strict=False
            ):
                pull_back(*pair)
    return adjoints


def _adjoints(tape: Tape, operation: Operation, adjoints: Rows) -> Iterator[Rows]:
    """The adjoints of an operation's arguments, in turn."""
    if isinstance(operation, Pairs):
        yield from (tape.multiplied(adjoints, other) for other in operation.arguments[::-1])
    elif isinstance(operation, Function):
        given = (
            Real.of(tape, rows) for rows in (adjoints, operation.results, *operation.arguments)
        )
        yield from (each.flat for each in _DERIVATIVES[operation.name](*given))
    elif isinstance(operation, Product):
        (m, k, n), parts = operation.sizes, operation.parts
        shapes = zip((*operation.arguments, adjoints), ((m, k), (k, n), (m, n)), strict=True)
        a, b, g = (Value.from_rows(tape, rows, shape, parts) for rows, shape in shapes)
        if operation.symmetry:  # then the two products below are often adjoint to each other
            g = (g + g.adjoint() * operation.symmetry) * 0.5
        # That of B first: in a chain of powers it is the longer product, and spares the shorter.
        second = matmul(a.adjoint(), g)
        yield from (each.to_rows(parts) for each in (matmul(g, b.adjoint()), second))
    elif isinstance(operation, Inverse):
        g, of_log, of_phase = split_inverse(tape, adjoints, operation.n)
        inverse, _, phase = split_inverse(tape, operation.results, operation.n)
        # d log det = tr A⁻¹dA, whose imaginary part turns the phase; and dA⁻¹ = −A⁻¹ dA A⁻¹.
        factor, dual = Value.of(of_log.re, (of_phase * phase.conj()).imag), inverse.adjoint()
        yield (dual * factor - matmul(matmul(dual, g), dual)).to_rows(2)
    elif isinstance(operation, Eigen):
        yield from [] if operation.stationary else [_of_eigen(tape, operation, adjoints).to_rows(2)]
    elif isinstance(operation, Exponential):
        yield _of_exponential(tape, operation, adjoints).to_rows(2)
    elif isinstance(operation, Repulsion):
        count = len(*operation.arguments)
        forces = tape.record(Repulsion(operation.arguments, gradient=True), tape.unknown(count))
        yield (Real.of(tape, forces) * Real.of(tape, adjoints)).flat
    else:
        yield adjoints


def _of_eigen(tape: Tape, operation: Eigen, adjoints: Rows) -> Value:
    """The adjoint of a Hermitian matrix, from those of its eigenvalues and eigenvectors.

    Two equal eigenvalues give nothing through their eigenvectors, so the force stays finite.
    """
    n = operation.n
    (vectors, values), (g, of_values) = (
        split_eigen(tape, rows, n) for rows in (operation.results, adjoints)
    )
    left = vectors * of_values
    if n > 1 and (g.im or len(g.re.flat.slots)):
        i, j = np.tril_indices(n, -1)
        gaps = (values[j] - values[i]).re
        halves = gaps.apply("equal", 0).select(0, Real.constant(tape, 0.5).apply("divide", gaps))
        lower, turn = Value(halves.gathered(i * n + j, (n, n))), matmul(vectors.adjoint(), g)
        left += matmul(vectors, (turn - turn.adjoint()) * (lower - lower.transposed()))
    return matmul(left, vectors.adjoint())


def _of_exponential(tape: Tape, operation: Exponential, adjoints: Rows) -> Value:
    """The derivative of exp at A†, along the adjoint. Under a trace that is exp(A)† itself."""
    n = operation.n
    every = *operation.arguments, operation.results, adjoints
    a, result, g = (Value.from_rows(tape, rows, (n, n), 2) for rows in every)
    samples = tape.matrix_samples(adjoints, n, 2)
    if np.array_equal(samples, samples[:, :1, :1] * np.eye(n)):
        return result.adjoint() * g[0, 0]
    return exponential(a.adjoint(), g)[1]
