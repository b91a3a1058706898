"""Matrix products in lanes: out (+)= factor · A B, for matrices at slots of one memory.

A matrix lies row by row, and a complex entry takes two slots. `sizes` are the m, k and n of an
(m, k) times a (k, n) matrix. A `symmetry` of ±1 promises that out = ±out†, which halves the work.
"""

import numpy as np

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    LANES,
    Slots,
    filled,
    load,
    load_register,
    minus,
    plus,
    registers,
    store,
)

Triple = tuple[int, int, int]


@jit(inline=True)
def _put(v: Slots, place: int, value: Slots, adds: bool) -> None:
    store(v, place, value + load_register(v, place) if adds else value)


@jit
def complex_product(
    v: Slots, places: Triple, sizes: Triple, factor: complex, symmetry: int, adds: bool, panel: int
) -> None:
    """The complex product, in tiles of two rows and two columns, which fill the registers."""
    (a, b, out), (m, k, n), w = places, sizes, registers(v)
    for j in range(0, n, 2):
        for column in range(2):
            for t in range(k):
                source, place = b + 2 * (t * n + min(j + column, n - 1)), panel + 4 * t + 2 * column
                x, y = load(v, source), load(v, source + 1)
                store(v, place, minus(x * factor.real, y, factor.imag))
                store(v, place + 1, plus(y * factor.real, x, factor.imag))
        for i in range(j if symmetry else 0, m, 2):
            below = 2 * k * w if i + 1 < m else 0
            for part in range(w):
                p, q = (a + 2 * i * k) * w + part, panel * w + part
                r0 = i0 = r1 = i1 = r2 = i2 = r3 = i3 = filled(load_register(v, 0), 0)
                for _ in range(k):
                    br, bi = load_register(v, q), load_register(v, q + w)
                    cr, ci = load_register(v, q + 2 * w), load_register(v, q + 3 * w)
                    x, y = load_register(v, p), load_register(v, p + below)
                    r0, i0, r1, i1 = (
                        plus(r0, x, br),
                        plus(i0, x, bi),
                        plus(r1, x, cr),
                        plus(i1, x, ci),
                    )
                    r2, i2, r3, i3 = (
                        plus(r2, y, br),
                        plus(i2, y, bi),
                        plus(r3, y, cr),
                        plus(i3, y, ci),
                    )
                    x, y = load_register(v, p + w), load_register(v, p + below + w)
                    r0, i0, r1, i1 = (
                        minus(r0, x, bi),
                        plus(i0, x, br),
                        minus(r1, x, ci),
                        plus(i1, x, cr),
                    )
                    r2, i2, r3, i3 = (
                        minus(r2, y, bi),
                        plus(i2, y, br),
                        minus(r3, y, ci),
                        plus(i3, y, cr),
                    )
                    p, q = p + 2 * w, q + 4 * w
                place, columns = (out + 2 * (i * n + j)) * w + part, min(2 * (n - j), 4)
                _put_row(v, place, w, (r0, i0, r1, i1), columns, adds)
                if below:
                    _put_row(v, place + 2 * n * w, w, (r2, i2, r3, i3), columns, adds)
    for i in range(n if symmetry else 0):
        for j in range(i):
            lower, upper = out + 2 * (i * n + j), out + 2 * (j * n + i)
            store(v, upper, load(v, lower) * symmetry)
            store(v, upper + 1, load(v, lower + 1) * -symmetry)


@jit(inline=True)
def _put_row(v: Slots, place: int, w: int, row: tuple[Slots, ...], count: int, adds: bool) -> None:
    _put(v, place, row[0], adds)
    if count > 1:
        _put(v, place + w, row[1], adds)
    if count > 2:
        _put(v, place + 2 * w, row[2], adds)
    if count > 3:
        _put(v, place + 3 * w, row[3], adds)


@jit
def real_product(
    v: Slots, places: Triple, sizes: Triple, factor: complex, symmetry: int, adds: bool, panel: int
) -> None:
    """The real product, in tiles of two rows and four columns."""
    (a, b, out), (m, k, n), w = places, sizes, registers(v)
    for j in range(0, n, 4):
        for t in range(k):
            for column in range(4):
                x = load(v, b + t * n + min(j + column, n - 1))
                store(v, panel + 4 * t + column, x * factor.real)
        for i in range(j if symmetry else 0, m, 2):
            below = k * w if i + 1 < m else 0
            for part in range(w):
                p, q = (a + i * k) * w + part, panel * w + part
                s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = filled(load_register(v, 0), 0)
                for _ in range(k):
                    b0, b1 = load_register(v, q), load_register(v, q + w)
                    b2, b3 = load_register(v, q + 2 * w), load_register(v, q + 3 * w)
                    x, y = load_register(v, p), load_register(v, p + below)
                    s0, s1, s2, s3 = (
                        plus(s0, x, b0),
                        plus(s1, x, b1),
                        plus(s2, x, b2),
                        plus(s3, x, b3),
                    )
                    t0, t1, t2, t3 = (
                        plus(t0, y, b0),
                        plus(t1, y, b1),
                        plus(t2, y, b2),
                        plus(t3, y, b3),
                    )
                    p, q = p + w, q + 4 * w
                place = (out + i * n + j) * w + part
                _put_row(v, place, w, (s0, s1, s2, s3), n - j, adds)
                if below:
                    _put_row(v, place + n * w, w, (t0, t1, t2, t3), n - j, adds)
    for i in range(n if symmetry else 0):
        for j in range(i):
            store(v, out + j * n + i, load(v, out + i * n + j) * symmetry)


@jit(allocates=True)
def product_by_blas(
    v: Slots,
    places: Triple,
    sizes: Triple,
    factor: complex,
    symmetry: int,
    adds: bool,
    parts: int,
    chains: int,
) -> None:
    """One real product for each of the first `chains` lanes. An entry has one or two `parts`.

    A complex one with a symmetry needs only Re + Im of the result.
    """
    (a, b, out), (m, k, n), flat = places, sizes, v.reshape(-1)
    halved = parts == 2 and symmetry != 0
    width = n if halved else parts * n
    left, right = (
        np.empty((chains, m * k * parts), v.dtype),
        np.empty((chains, k * parts * width), v.dtype),
    )
    result = np.empty((chains, m * width), v.dtype)
    for slot in range(m * k * parts):
        for c in range(chains):
            left[c, slot] = flat[(a + slot) * LANES + c]
    for t in range(k):
        for c in range(chains):
            own, row = right[c, t * parts * width :], flat[(b + t * n * parts) * LANES + c :]
            for j in range(n):
                if parts == 1:
                    own[j] = factor.real * row[j * LANES]
                    continue
                z = factor * complex(row[2 * j * LANES], row[(2 * j + 1) * LANES])
                if halved:
                    own[j], own[n + j] = z.real + z.imag, z.real - z.imag
                else:
                    own[2 * j], own[2 * j + 1] = z.real, z.imag
                    own[width + 2 * j], own[width + 2 * j + 1] = -z.imag, z.real
    for c in range(chains):
        np.dot(left[c].reshape(m, -1), right[c].reshape(-1, width), result[c].reshape(m, width))
    for slot in range(m * width):
        for c in range(chains):
            place = (out + slot * (1 + halved)) * LANES + c
            flat[place] = result[c, slot] + (flat[place] if adds else 0)
    for i in range(n if halved else 0):
        for j in range(i + 1):
            lower, upper = out + 2 * (i * n + j), out + 2 * (j * n + i)
            x, y = load(v, lower) * 0.5, load(v, upper) * (0.5 * symmetry)
            store(v, upper, (x + y) * symmetry)
            store(v, upper + 1, (y - x) * symmetry)
            store(v, lower, x + y)
            store(v, lower + 1, x - y)
