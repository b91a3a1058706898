"""The gamma matrices of a Dirac ensemble of type (p, q)."""

import functools
import itertools

import numpy as np
from numpy.typing import NDArray

Matrices = NDArray[np.complex128]

_ONE = np.eye(2, dtype=complex)
_X, _Y, _Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def gammas(p: int, q: int) -> list[Matrices]:
    """p Hermitian ones that square to +1, then q anti-Hermitian ones that square to −1."""
    pairs = (p + q) // 2
    strings = [
        [_Z] * k + [pauli] + [_ONE] * (pairs - k - 1) for k in range(pairs) for pauli in (_X, _Y)
    ]
    strings.append([_Z] * pairs)
    hermitian = [functools.reduce(np.kron, s, np.eye(1, dtype=complex)) for s in strings[: p + q]]
    return hermitian[:p] + [1j * gamma for gamma in hermitian[p:]]


def odd_products(p: int, q: int) -> tuple[Matrices, NDArray[np.float64]]:
    """The Hermitian ω_i and the signs ε_i, one for each ordered product of an odd number of gammas.

    A Hermitian product is ω itself, with ε = +1; for any other, ω is i times it and ε = −1.
    """
    omegas, signs = [], []
    for length in range(1, p + q + 1, 2):
        for factors in itertools.combinations(gammas(p, q), length):
            product = functools.reduce(np.matmul, factors)
            hermitian = np.allclose(product, product.conj().T)
            omegas.append(product if hermitian else 1j * product)
            signs.append(1.0 if hermitian else -1.0)
    return np.array(omegas), np.array(signs)
