"""The eigenvalues of Hermitian matrices, and random matrices with given eigenvalues, in lanes.

The triangle lies as in `eigen.py`. A slot holds four matrices here, so that eight chains have work
for two threads.
"""

from torchmmc.backends.kernels.eigen import Room, find_eigenvalues, reflect
from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    DOUBLES,
    Slots,
    filled,
    store,
)
from torchmmc.backends.kernels.lanes import load_register as load
from torchmmc.backends.kernels.random import fill_normal, stream
from torchmmc.data import Array


@jit(called=True)
def eigenvalues(packed: Array, room: Room, out: Array) -> None:
    """The eigenvalues (matrices, N) of packed matrices, in any order; NaN if not found."""
    a, d, n = room.a, room.d, packed.shape[1]
    for first in range(0, len(packed), DOUBLES):
        count = min(DOUBLES, len(packed) - first)
        for c in range(DOUBLES):
            own = packed[first + min(c, count - 1)]
            for i in range(n):
                row = a[i * (i + 1) :, c]
                for j in range(i + 1):
                    x, y = own[i, j], own[j, i]
                    row[2 * j], row[2 * j + 1] = (x + y) / 2, (x - y) / 2
        find_eigenvalues(room, n)
        for i in range(n):
            for c in range(count):
                out[first + c, i] = d[i, c]


@jit(called=True)
def with_eigenvalues(
    spectra: Array, key: int, first_matrix: int, room: Room, states: Slots, out: Array
) -> None:
    """Packed U diag(λ) U† for Haar-distributed U, which Stewart builds from random reflections."""
    a, v, p, n = room.a, room.v, room.p, spectra.shape[1]
    for first in range(0, len(spectra), DOUBLES):
        count = min(DOUBLES, len(spectra) - first)
        for i in range(len(a)):
            store(a, i, filled(load(v, 0), 0))
        for c in range(count):
            states[c] = stream(key, 0, first_matrix + first + c)
            for i in range(n):
                a[i * (i + 3), c] = spectra[first + c, i]
        for m in range(2, n + 1):
            fill_normal(states, count, v, 2 * m)
            reflect(a, m, v, p)
        for c in range(count):
            own = out[first + c]
            for i in range(n):
                row = a[i * (i + 1) :, c]
                for j in range(i):
                    own[i, j] = row[2 * j] + row[2 * j + 1]
                    own[j, i] = row[2 * j] - row[2 * j + 1]
                own[i, i] = row[2 * i]
