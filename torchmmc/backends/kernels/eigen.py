"""Eigenvalues and eigenvectors of Hermitian matrices in lanes, by Householder and QL.

These kernels work on one register at a time: eight matrices in single precision, or four in double.
Only the lower triangle of a matrix is kept, row by row, with two registers for each entry.

Every call starts afresh, so that a force depends on the position alone and a trajectory is
reversible. Jacobi's method from the last eigenvectors would take more operations.
"""

import math
from typing import NamedTuple

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    Slots,
    any_less,
    filled,
    if_less,
    magnitude,
    minus,
    plus,
    registers,
    root,
    rounding,
    store,
)
from torchmmc.backends.kernels.lanes import load_register as load

_NEGLIGIBLE = 1e-32  # the square of an entry, in a matrix whose largest is one
_MOST_SWEEPS = 60


class Room(NamedTuple):
    """The triangle `a`, the complex vectors `v` and `p`, and the real `d`, `e` and `scales`."""

    a: Slots
    v: Slots
    p: Slots
    d: Slots
    e: Slots
    scales: Slots


def room_for(n: int) -> tuple[int, ...]:
    return n * (n + 1), 2 * n, 2 * n + 1, n, n, n


@jit
def reflect(a: Slots, m: int, v: Slots, p: Slots) -> Slots:
    """A → HAH on the first m rows, for the H that takes v to the last of them.

    It returns |v|². H = 1 − s · vv† for the v that it leaves, and s is left at the end of p.
    """
    zero = filled(load(v, 0), 0)
    squares = zero
    for i in range(2 * m):
        squares = plus(squares, load(v, i), load(v, i))
        store(p, i, zero)
    x, y = load(v, 2 * m - 2), load(v, 2 * m - 1)
    length, last = root(squares), root(plus(x * x, y, y))
    tiny = rounding(a) ** 2
    store(v, 2 * m - 2, x + length * if_less(tiny, last, x / last, 1))
    store(v, 2 * m - 1, y + length * if_less(tiny, last, y / last, 0))
    scale = if_less(tiny, squares, 1 / plus(squares, length, last), 0)
    store(p, 2 * m, scale)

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
def _tridiagonalise(room: Room, n: int) -> Slots:
    """Set the diagonal d and the squares e beside it, in the unit that it returns.

    Row m of the triangle then holds the v of its reflection, and `scales` the s.
    """
    a, v, p, d, e, scales = room
    unit = poison = filled(load(a, 0), 0)
    for i in range(n * (n + 1)):
        size = magnitude(load(a, i))
        unit, poison = if_less(size, unit, unit, size), plus(poison, size, 0)
    scale = if_less(0, unit, 1 / unit, 1)
    for i in range(n * (n + 1)):
        store(a, i, load(a, i) * scale)
    for m in range(n - 1, 0, -1):
        last = m * (m + 1)
        for j in range(0, 2 * m, 2):
            store(v, j, load(a, last + j))
            store(v, j + 1, 0 - load(a, last + j + 1))
        store(d, m, load(a, last + 2 * m))
        store(e, m - 1, reflect(a, m, v, p))
        store(scales, m, load(p, 2 * m))
        for j in range(2 * m):
            store(a, last + j, load(v, j))
    store(d, 0, load(a, 0))
    return unit + poison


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
def find_eigenvalues(room: Room, n: int) -> None:
    """Set d to the eigenvalues, in any order; NaN if not found. It needs double precision."""
    unit = _tridiagonalise(room, n)
    _diagonalise(room.d, room.e, n)
    for i in range(n):
        store(room.d, i, load(room.d, i) * unit)


@jit
def _rotate(d: Slots, e: Slots, z: Slots, n: int) -> None:
    """The QL method with its rotations. Row i of the real z becomes the eigenvector of d[i]."""
    small, zero = rounding(d), filled(load(d, 0), 0)
    for i in range(n * n):
        store(z, i, zero + (0 if i % (n + 1) else 1))
    for i in range(n - 1):
        store(e, i, root(load(e, i)))
    for top in range(n - 1):
        for _ in range(_MOST_SWEEPS):
            bond, first = load(e, top), load(d, top)
            size = magnitude(bond)
            if not any_less(small, size):
                break
            half = (load(d, top + 1) - first) * 0.5
            reach = root(plus(bond * bond, half, half))
            shift = first - bond * bond / (half + if_less(half, 0, 0 - reach, reach))
            p, c, s = load(d, n - 1) - shift, zero + 1, zero
            for i in range(n - 2, top - 1, -1):
                below, alpha = load(e, i), load(d, i) - shift
                below = if_less(magnitude(below), small * small, small * small, below)
                g, h, r = c * below, c * p, root(plus(below * below, p, p))
                if i < n - 2:
                    store(e, i + 1, if_less(small, size, s * r, load(e, i + 1)))
                c, s = if_less(small, size, p / r, 1), if_less(small, size, below / r, 0)
                p, new = minus(c * alpha, s, g), plus(h, s, plus(c * g, s, alpha)) + shift
                store(d, i + 1, if_less(small, size, new, load(d, i + 1)))
                for k in range(i * n, (i + 1) * n):
                    x, y = load(z, k), load(z, k + n)
                    store(z, k, minus(c * x, s, y))
                    store(z, k + n, plus(c * y, s, x))
            store(e, top, if_less(small, size, s * p, bond))
            store(d, top, if_less(small, size, plus(shift, c, p), first))


@jit
def _sort(d: Slots, z: Slots, n: int, width: int) -> None:
    """Put d into ascending order, and with it the rows of z, which have this width."""
    for last in range(1, n):
        for i in range(last - 1, -1, -1):
            low, high = load(d, i), load(d, i + 1)
            if not any_less(high, low):
                break
            store(d, i, if_less(high, low, high, low))
            store(d, i + 1, if_less(high, low, low, high))
            for k in range(i * width, (i + 1) * width):
                x, y = load(z, k), load(z, k + width)
                store(z, k, if_less(high, low, y, x))
                store(z, k + width, if_less(high, low, x, y))


@jit
def _undo_reflections(room: Room, z: Slots, n: int, out: Slots, part: int) -> None:
    """Take the real eigenvectors back to the matrix's basis, as the columns of `out`.

    Each row first gets the phase that has made the tridiagonal matrix real.
    """
    a, sums, w = room.a, room.p, registers(out)
    zero = filled(load(a, 0), 0)
    x, y = zero + 1, zero
    for m in range(n - 1, -1, -1):
        for j in range(n):
            store(out, 2 * (m * n + j) * w + part, x * load(z, j * n + m))
            store(out, (2 * (m * n + j) + 1) * w + part, y * load(z, j * n + m))
        if m:
            s, t = load(a, m * (m + 3) - 2), load(a, m * (m + 3) - 1)
            size, scale = root(plus(s * s, t, t)), load(room.scales, m)
            s, t = if_less(0, scale, s / size, 1), if_less(0, scale, t / size, 0)
            x, y = minus(y * t, x, s), zero - plus(x * t, y, s)
    for m in range(1, n):
        for j in range(2 * n):
            store(sums, j, zero)
        for i in range(m):
            s, t = load(a, m * (m + 1) + 2 * i), load(a, m * (m + 1) + 2 * i + 1)
            for j in range(0, 2 * n, 2):
                place = (2 * i * n + j) * w + part
                x, y = load(out, place), load(out, place + w)
                store(sums, j, plus(plus(load(sums, j), s, x), t, y))
                store(sums, j + 1, minus(plus(load(sums, j + 1), s, y), t, x))
        for i in range(m):
            s = load(a, m * (m + 1) + 2 * i) * load(room.scales, m)
            t = load(a, m * (m + 1) + 2 * i + 1) * load(room.scales, m)
            for j in range(0, 2 * n, 2):
                place, x, y = (2 * i * n + j) * w + part, load(sums, j), load(sums, j + 1)
                store(out, place, plus(minus(load(out, place), s, x), t, y))
                store(out, place + w, minus(minus(load(out, place + w), s, y), t, x))


@jit
def decompose(memory: Slots, first: int, n: int, vectors: bool, spare: int) -> None:
    """The instruction EIGEN, for the matrix at the slot `first`."""
    matrix, z, rest = memory[first:], memory[spare:], memory[spare + n * n :]
    room = Room(rest[8 * n :], rest, rest[2 * n :], rest[5 * n :], rest[6 * n :], rest[7 * n :])
    w, rotates = registers(memory), vectors or rounding(memory) > 1e-10  # the other needs doubles
    for part in range(w):
        for i in range(n):
            for j in range(2 * i + 1):
                store(room.a, i * (i + 1) + j, load(matrix, (2 * i * n + j) * w + part))
            store(room.a, i * (i + 3) + 1, filled(load(z, 0), 0))
        unit = _tridiagonalise(room, n)
        if rotates:
            _rotate(room.d, room.e, z, n)
        else:
            _diagonalise(room.d, room.e, n)
        _sort(room.d, z, n, n * vectors)
        if vectors:
            _undo_reflections(room, z, n, matrix, part)
        for i in range(n):
            store(matrix, (2 * n * n + i) * w + part, load(room.d, i) * unit)
