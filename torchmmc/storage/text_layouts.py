"""What a table of numbers can be: eigenvalues or matrices, with or without indices.

Every layout that fits is tried. Matrices must be Hermitian, which settles nearly all doubts, and a
file that still has two readings is refused.
"""

import itertools
import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.data import skew
from torchmmc.errors import InputError
from torchmmc.storage.text_cells import Table, decode, read_table

log = logging.getLogger("torchmmc")

Numbers = NDArray[Any]


def parse_start(data: bytes, shape: tuple[int, ...]) -> Numbers:
    """The eigenvalues (N,), or the matrices of this shape, that a text file holds."""
    table, (count, n) = read_table(decode(data)), (math.prod(shape[:-2]), shape[-1])
    if table.header.lower() in ("index", "idx") and _counts([row[0] for row in table.rows]):
        raise InputError("it has a column of indices, and all its values are missing")
    readings = [
        (name, values if values.ndim == 1 else values.reshape(shape))
        for body, trimmed in _bodies(table.rows, n)
        for name, values in _readings(body, count, n)
        if values.ndim > 1 or not trimmed
    ]
    if not readings:
        raise InputError(_what_it_seems(table, count, n))
    sound = [(name, x) for name, x in readings if x.ndim == 1 or not skew(x, x)] or readings[:1]
    name, values = sound[0]
    for other, rival in sound[1:]:
        if rival.shape != values.shape or not np.array_equal(rival, values):
            raise InputError(f"it may be {name}, or {other}; save it as .npy instead")
    if values.ndim == 1 or not skew(values, values):
        log.info("the start is read as %s", name)
    return values


def _counts(values: Any) -> bool:
    return any(np.array_equal(values, np.arange(len(values)) + first) for first in (0, 1))


def _bodies(rows: list[list[complex]], n: int) -> Iterator[tuple[Numbers, bool]]:
    """The table with and without a row and a column of indices, and whether a lone number went.

    Before eigenvalues, such a number may as well be one too many.
    """
    tops = [(rows, False)]
    if len(rows) > 1 and (_counts(rows[0]) or rows[0] in ([n], [n, n])):
        tops.append((rows[1:], len(rows[0]) == len(rows[1]) == 1 or not _counts(rows[0])))
    for kept, trimmed in tops:
        if len(set(map(len, kept))) == 1:
            body = np.array(kept)
            yield body, trimmed
            if min(body.shape) > 1 and _counts(body[:, 0]):
                yield body[:, 1:], trimmed


def _readings(body: Numbers, count: int, n: int) -> Iterator[tuple[str, Numbers]]:
    (rows, columns), real, size = body.shape, not body.imag.any(), count * n
    # An eigensolver for general matrices leaves rounding in the imaginary parts.
    if count == 1 and body.size == n and 1 in body.shape:
        if np.abs(body.imag).max() <= 1e-9 * np.abs(body).max():
            yield "a list of eigenvalues", body.real.ravel()
    elif body.shape == (size, n):
        yield "a table of entries", body
    elif body.size == size * n and (1 in body.shape or rows == count):
        yield "a list of entries, row by row", body.reshape(size, n)
    if real and body.size == 2 * size * n:
        pairs = body.reshape(size, n, 2)
        if body.shape in ((size, 2 * n), (size * n, 2), (1, body.size), (body.size, 1)):
            yield "pairs of real and imaginary parts, row by row", pairs @ [1, 1j]
        if body.shape == (size, 2 * n):
            yield "the real part beside the imaginary part", body[:, :n] + 1j * body[:, n:]
        if body.shape == (2 * size, n) and count == 1:
            yield "the real part above the imaginary part", body[:n] + 1j * body[n:]
    axes = 2 + (count > 1)
    if columns == axes + 1 or (columns == axes + 2 and real):
        values = body[:, axes] + 1j * body[:, axes + 1 :].sum(1)
        for matrices in _from_indices(body[:, :axes], values, count, n):
            yield "entries with their indices", matrices


def _from_indices(indices: Numbers, values: Numbers, count: int, n: int) -> Iterator[Numbers]:
    """The matrix from indexed entries: all of them in any order, or those of one triangle."""
    shape = (count, n, n)[-indices.shape[1] :]
    listed = sorted(map(tuple, (indices.real - indices.real.min(0)).tolist()))
    if len(listed) not in (count * n * n, count * n * (n + 1) // 2) or indices.imag.any():
        return
    every = list(itertools.product(*map(range, shape)))
    halves = [[k for k in every if sign * k[-1] >= sign * k[-2]] for sign in (1, -1)]
    if listed in (every, *halves):
        matrices = np.zeros(shape, complex)
        places = tuple((indices.real - indices.real.min(0)).astype(int).T)
        matrices.swapaxes(-1, -2)[places] = values.conj()
        matrices[places] = values
        yield matrices


def _what_it_seems(table: Table, count: int, n: int) -> str:
    rows, header = table.rows, f" after the header {table.header!r}" if table.header else ""
    if not rows:
        return f"it holds no row or column of numbers{header}"
    widths, total = sorted(set(map(len, rows))), sum(map(len, rows))
    wanted = f"{n} eigenvalues or one {n}×{n} matrix" if count == 1 else f"{count} {n}×{n} matrices"
    fix = f"; save {wanted} as a table or one entry a row, or as .npy"
    if len(rows) == 1 or widths == [1]:
        if total == n and count == 1:
            return "it seems to list eigenvalues, but they are not real"
        hint = " (a header must not be a bare number)" if total == n + 1 else ""
        seen = f"it lists {total} numbers{header}, but model.N is {n}{hint}"
    elif len(widths) > 1:
        seen = f"it has several rows, with {widths[0]} to {widths[-1]} numbers each"
    elif widths == [len(rows)]:
        seen = f"it seems to be a {len(rows)}×{len(rows)} matrix, but model.N is {n}"
    else:
        seen = f"it is a table of {len(rows)} rows and {widths[0]} columns{header}"
    if total >= 2 * n and (total % (count * n * n) == 0 or n in (*widths, len(rows))):
        seen += ", perhaps several draws or more than the start"
    return seen + fix
