"""The eigenvalues of Hermitian matrices, and random matrices with given eigenvalues, in lanes.

Only the lower triangle of a matrix is kept: row by row, with two slots for each entry. A slot holds
four matrices here, so that eight chains have work for two threads.
"""

import math

import numpy as np

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    DOUBLES,
    Slots,
    any_less,
    filled,
    if_less,
    magnitude,
    minus,
    plus,
    root,
    store,
)
from torchmmc.backends.kernels.lanes import load_register as load
from torchmmc.backends.kernels.random import fill_normal, stream
from torchmmc.data import Array

_NEGLIGIBLE = 1e-32  # the square of an entry, in a matrix whose largest is one
_MOST_SWEEPS = 60


def room_for(n: int) -> tuple[int, ...]:
    """The slots of the triangle, of two complex vectors, and of two real ones."""
    return n * (n + 1), 2 * n, 2 * n, n, n


@jit
def _reflect(a: Slots, m: int, v: Slots, p: Slots) -> Slots:
    """A → HAH on the first m rows, for the H that takes v to the last of them. It returns |v|²."""
    zero = filled(load(v, 0), 0)
    squares = zero
    for i in range(2 * m):
        squares = plus(squares, load(v, i), load(v, i))
        store(p, i, zero)
    x, y = load(v, 2 * m - 2), load(v, 2 * m - 1)
    length, last = root(squares), root(plus(x * x, y, y))
    store(v, 2 * m - 2, x + length * if_less(1e-150, last, x / last, 1))
    store(v, 2 * m - 1, y + length * if_less(1e-150, last, y / last, 0))
    scale = if_less(1e-100, squares, 1 / plus(squares, length, last), 0)  # H = 1 − scale · vv†

    for i in range(m):
        row, x, y = i * (i + 1), load(v, 2 * i), load(v, 2 * i + 1)
        real, imaginary = load(a, row + 2 * i) * x, load(a, row + 2 * i) * y
        for j in range(0, 2 * i, 2):
            s, t, f, g = load(a, row + j), load(a, row + j + 1), load(v, j), load(v, j + 1)
            real, imaginary = real + minus(s * f, t, g), imaginary + plus(s * g, t, f)
            store(p, j, plus(plus(load(p, j), s, x), t, y))
            store(p, j + 1, minus(plus(load(p, j + 1), s, y), t, x))
        store(p, 2 * i, real)
        store(p, 2 * i + 1, imaginary)
    overlap = zero
    for i in range(2 * m):
        overlap = plus(overlap, load(v, i), load(p, i))
    for i in range(2 * m):
        store(p, i, minus(load(p, i), load(v, i), overlap * scale * 0.5) * scale)
    for i in range(m):  # A − vp† − pv†
        row, x, y = i * (i + 1), load(v, 2 * i), load(v, 2 * i + 1)
        s, t = load(p, 2 * i), load(p, 2 * i + 1)
        for j in range(0, 2 * i + 2, 2):
            f, g = load(p, j), load(p, j + 1)
            real = minus(minus(load(a, row + j), x, f), y, g)
            imaginary = plus(minus(load(a, row + j + 1), y, f), x, g)
            f, g = load(v, j), load(v, j + 1)
            store(a, row + j, minus(minus(real, s, f), t, g))
            store(a, row + j + 1, plus(minus(imaginary, t, f), s, g))
    return squares


@jit
def _diagonalise(d: Slots, e: Slots, n: int) -> None:
    """The QL method of Pal, Walker and Kahan. e[i] is the squared entry between i and i + 1.

    A chain whose eigenvalue has converged waits, unchanged, for the others.
    """
    for top in range(n - 1):
        for _ in range(_MOST_SWEEPS):
            bond, first = load(e, top), load(d, top)
            if not any_less(_NEGLIGIBLE, bond):
                break
            half = (load(d, top + 1) - first) * 0.5
            reach = root(plus(bond, half, half))
            shift = first - bond / (half + if_less(half, 0, 0 - reach, reach))
            gamma = load(d, n - 1) - shift
            p, c, s = gamma * gamma, filled(bond, 1), filled(bond, 0)
            for i in range(n - 2, top - 1, -1):
                below = load(e, i)
                below = if_less(below, 1e-40, 1e-40, below)
                r = p + below
                if i < n - 2:
                    store(e, i + 1, if_less(_NEGLIGIBLE, bond, s * r, load(e, i + 1)))
                old_c, old_gamma, inverse, alpha = c, gamma, 1 / r, load(d, i)
                c, s = p * inverse, below * inverse
                gamma = minus(c * (alpha - shift), s, old_gamma)
                new = old_gamma + (alpha - gamma)
                store(d, i + 1, if_less(_NEGLIGIBLE, bond, new, load(d, i + 1)))
                p = if_less(1e-200, p, gamma * gamma * (r / p), old_c * below)
            store(e, top, if_less(_NEGLIGIBLE, bond, s * p, bond))
            store(d, top, if_less(_NEGLIGIBLE, bond, shift + gamma, first))
        store(d, top, if_less(_NEGLIGIBLE, load(e, top), math.nan, load(d, top)))


@jit
def eigenvalues(packed: Array, room: tuple[Slots, ...], out: Array) -> None:
    """The eigenvalues (matrices, N) of packed matrices, in any order; NaN if not found."""
    (a, v, p, d, e), n = room, packed.shape[1]
    for first in range(0, len(packed), DOUBLES):
        count = min(DOUBLES, len(packed) - first)
        for c in range(DOUBLES):
            own = packed[first + min(c, count - 1)]
            for i in range(n):
                row = a[i * (i + 1) :, c]
                for j in range(i + 1):
                    x, y = own[i, j], own[j, i]
                    row[2 * j], row[2 * j + 1] = (x + y) / 2, (x - y) / 2
        largest = filled(load(a, 0), 1e-300)
        for i in range(len(a)):
            size = magnitude(load(a, i))
            largest = if_less(size, largest, largest, size)
        scale = 1 / largest
        for i in range(len(a)):
            store(a, i, load(a, i) * scale)
        for m in range(n - 1, 0, -1):
            last = m * (m + 1)
            for j in range(0, 2 * m, 2):
                store(v, j, load(a, last + j))
                store(v, j + 1, 0 - load(a, last + j + 1))
            store(d, m, load(a, last + 2 * m))
            store(e, m - 1, _reflect(a, m, v, p))
        store(d, 0, load(a, 0))
        _diagonalise(d, e, n)
        for i in range(n):
            store(d, i, load(d, i) * largest)
            for c in range(count):
                out[first + c, i] = d[i, c]


@jit(allocates=True)
def with_eigenvalues(
    spectra: Array, key: int, first_matrix: int, room: tuple[Slots, ...], out: Array
) -> None:
    """Packed U diag(λ) U† for Haar-distributed U, which Stewart builds from random reflections."""
    (a, v, p, _, _), n, states = room, spectra.shape[1], np.empty(DOUBLES, np.uint64)
    for first in range(0, len(spectra), DOUBLES):
        count = min(DOUBLES, len(spectra) - first)
        for i in range(len(a)):
            store(a, i, filled(load(v, 0), 0))
        for c in range(count):
            states[c] = stream(key, 0, first_matrix + first + c)
            for i in range(n):
                a[i * (i + 3), c] = spectra[first + c, i]
        for m in range(2, n + 1):
            for c in range(count):
                fill_normal(states, c, v, 2 * m)
            _reflect(a, m, v, p)
        for c in range(count):
            own = out[first + c]
            for i in range(n):
                row = a[i * (i + 1) :, c]
                for j in range(i):
                    own[i, j] = row[2 * j] + row[2 * j + 1]
                    own[j, i] = row[2 * j] - row[2 * j + 1]
                own[i, i] = row[2 * i]
