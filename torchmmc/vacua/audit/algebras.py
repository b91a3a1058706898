"""Small spaces of matrices in which the classical solutions of matrix models mostly lie.

A *span* is an orthonormal basis (k, N²) of packed matrices, among them the unit matrix. If each of
an action's matrices may be any real combination of those, then no linear map or shift of the
matrices hides a solution.
"""

import functools
import itertools
import math
from collections.abc import Iterable

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from torchmmc.data import Array
from torchmmc.hermitian import pack

_SMALL_SPINS = 2, 3, 4, 6  # sizes of blocks, which then come in many copies


@functools.lru_cache(maxsize=1)
def spans(n: int) -> list[Tensor]:
    """The spans of N × N matrices, that of the irreducible fuzzy sphere first."""
    counts = sorted({1, 2, 3, 4, *(n // size for size in _SMALL_SPINS)} & {*range(1, n // 2 + 1)})
    found = [
        _alike([_bosons(2, len(block) - 1) for block in np.array_split(range(n), count)])
        for count in counts
    ]
    if n > 3:
        halves = _bosons(2, n - n // 2 - 1), _bosons(2, n // 2 - 1)
        found.append(_alike([halves[0], 0 * halves[1]]) + _alike([0 * halves[0], halves[1]]))
        root = math.isqrt(n)
        found += [_product(a, n // a) for a in range(2, root + 1) if a == root or n % a == 0]
        clock, shift = np.diag(np.exp(2j * np.pi * np.arange(n) / n)), np.roll(np.eye(n), 1, 0)
        found.append([clock, shift])  # the fuzzy torus
        found.append([np.diag(np.sqrt(np.arange(1, n)), 1), np.diag(np.arange(n))])  # and plane
    for modes in (3, 4):  # CP², and CP³ with the four-sphere
        if fitting := [k for k in range(1, n) if math.comb(k + modes - 1, k) <= n]:
            block = _bosons(modes, fitting[-1])
            found.append(_alike([block] * (n // block.shape[-1])))
    return [_span(torch.from_numpy(_padded(each, n))) for each in found]


def _span(matrices: Tensor) -> Tensor:
    """From complex matrices, by their Hermitian and their anti-Hermitian parts."""
    n = matrices.shape[-1]
    parts = torch.cat([matrices + matrices.mH, 1j * (matrices - matrices.mH)])
    rows, unit = pack(parts).flatten(1), parts.real.new_ones(n).diag().view(1, -1) / n**0.5
    _, sizes, basis = torch.linalg.svd(rows - rows @ unit.T @ unit, full_matrices=False)
    return torch.cat([unit, basis[sizes > 1e-6 * rows.norm()]])


def _bosons(modes: int, quanta: int) -> Array:
    """The a†_i a_j for i ≤ j, on the states of so many quanta. Two modes give a spin."""
    states = [
        tuple(map(chosen.count, range(modes)))
        for chosen in itertools.combinations_with_replacement(range(modes), quanta)
    ]
    place, found = {state: k for k, state in enumerate(states)}, []
    for i, j in itertools.combinations_with_replacement(range(modes), 2):
        found.append(np.zeros((len(states), len(states))))
        for state in (state for state in states if state[j]):
            new = tuple(count + (k == i) - (k == j) for k, count in enumerate(state))
            found[-1][place[new], place[state]] = math.sqrt(state[j] * new[i])
        found[-1] -= (i == j) * quanta / modes * np.eye(len(states))
    return np.array([*found, np.eye(len(states))])


def _alike(blocks: list[Array]) -> list[Array]:
    """The direct sum, in which all blocks have the same coefficients."""
    return list(itertools.starmap(block_diag, zip(*blocks, strict=True)))


def _product(a: int, b: int) -> list[Array]:
    """Two spins that commute."""
    one, other = _bosons(2, a - 1), _bosons(2, b - 1)
    return [np.kron(x, np.eye(b)) for x in one] + [np.kron(np.eye(a), x) for x in other]


def _padded(matrices: Iterable[Array], n: int) -> Array:
    return np.array([np.pad(x + 0j, (0, n - len(x))) for x in matrices])
