"""Functions of traced matrices: inverses, eigenvalues, singular values, exponentials, factors.

Each is written for one matrix, and `batched` applies it to all of a batch.
"""

from collections.abc import Callable

import numpy as np

from torchmmc.compiler.matrices import matmul
from torchmmc.compiler.rows import NotCompiled, Rows
from torchmmc.compiler.tape import Eigen, Exponential, Inverse, Tape
from torchmmc.compiler.values import Value

Results = tuple[Value, ...]

_LARGEST = 128  # beyond this size LAPACK is as fast as lanes


def batched(function: Callable[[Value], Results], a: Value) -> Results:
    """The results of a function for each matrix of a batch. They are real for real matrices."""
    *batch, m, n = a.shape
    if (size := min(m, n)) > _LARGEST:
        raise NotCompiled(f"torch is as fast for a function of a matrix of size {size}")
    found = zip(*(function(a[k]) for k in np.ndindex(*batch)), strict=True)
    results = (Value.concatenated(each).reshaped(*batch, *each[0].shape) for each in found)
    return tuple(each if a.im else Value(each.re) for each in results)


def _split(tape: Tape, rows: Rows, *forms: tuple[tuple[int, ...], int]) -> Results:
    """The tensors that these rows hold in turn, given the shape and the parts of each."""
    ends = np.cumsum([np.prod(shape, dtype=int) * parts for shape, parts in forms])
    picks = np.split(np.arange(len(rows)), ends[:-1])
    return tuple(
        Value.from_rows(tape, rows[own], *form) for own, form in zip(picks, forms, strict=True)
    )


def inverse(a: Value) -> Results:
    """The inverse, the log of |det|, and the phase of det."""
    tape, n = a.tape, a.shape[0]
    operation = Inverse((a.to_rows(2),), n)
    return split_inverse(tape, tape.record(operation, tape.unknown(2 * n * n + 3), True), n)


def split_inverse(tape: Tape, rows: Rows, n: int) -> Results:
    """A row for each slot of an `Inverse`, as the matrix, the log and the phase."""
    return _split(tape, rows, ((n, n), 2), ((), 1), ((), 2))


def eigen(a: Value, stationary: bool = False) -> Results:
    """The eigenvectors and the eigenvalues of a Hermitian matrix, from its lower triangle."""
    tape, n = a.tape, a.shape[0]
    operation = Eigen((a.to_rows(2),), n, stationary)
    return split_eigen(tape, tape.record(operation, tape.unknown(2 * n * n + n)), n)


def split_eigen(tape: Tape, rows: Rows, n: int) -> Results:
    return _split(tape, rows, ((n, n), 2), ((n,), 1))


def singular_values(a: Value) -> Results:
    """The descending singular values, as the lengths of Av for the eigenvectors v of A†A.

    Roots of the eigenvalues would lose the small ones to rounding. These lengths keep them, and
    their gradient is bounded.
    """
    a = a if a.shape[0] >= a.shape[1] else a.adjoint()
    images = matmul(a, eigen(matmul(a.adjoint(), a), stationary=True)[0])
    squares = Value(images.squared_modulus()).summed([0])[0, ::-1]
    return (Value(squares.re.apply("norm")),)


def exponential(a: Value, *direction: Value) -> Results:
    """exp A, and with a direction E also the derivative of exp(A + tE) at t = 0."""
    tape, n, count = a.tape, a.shape[0], 1 + len(direction)
    operation = Exponential(tuple(each.to_rows(2) for each in (a, *direction)), n)
    rows = tape.record(operation, tape.unknown(2 * n * n * count), partial=True)
    return _split(tape, rows, *[((n, n), 2)] * count)


def cholesky(a: Value) -> Results:
    """The lower factor L of A = LL†, column by column. It is NaN unless A is positive."""
    n = a.shape[0]
    columns = [a.lifted(np.zeros(n))]  # a column of zeros keeps the first sum from being empty
    for j in range(n):
        known = Value.concatenated(columns).reshaped(-1, n)[:, j:]
        rest = a[j:, j] - (known * known[:, :1].conj()).summed([0])[0]
        root = Value(rest.re.rearranged(lambda index: index[:1]).apply("sqrt"))
        below = [rest[1:] * (root.lifted(1) / root)] if j + 1 < n else []
        columns.append(Value.concatenated([a.lifted(np.zeros(j)), root, *below]))
    factor = Value.concatenated(columns[1:]).reshaped(n, n).transposed()
    # Any failure reaches the last root. As a term of weight zero, that spoils every entry.
    return (factor + root * 0,)
