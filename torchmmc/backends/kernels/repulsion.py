"""The repulsion Σ_{i≠j} log|λ_i − λ_j| of the n eigenvalues from the slot `first` on, in lanes."""

import math

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import LANES, Slots, filled, if_less, load, magnitude, store
from torchmmc.data import Array

_SMALL, _UNDERFLOW = 2.0**-400, 2.0**-1000


@jit
def _range(v: Slots, first: int, n: int) -> tuple[Slots, Slots]:
    low = high = load(v, first)
    for i in range(first, first + n):
        x = load(v, i)
        low, high = if_less(x, low, x, low), if_less(high, x, x, high)
    return low, high


@jit
def _by_logarithms(v: Slots, first: int, n: int, chain: int) -> float:
    total = 0.0
    for i in range(first + 1, first + n):
        for j in range(first, i):
            total += math.log(abs(v[i, chain] - v[j, chain]))
    return 2 * total


@jit
def repulsion(v: Slots, first: int, n: int, out: int, spare: int) -> None:
    """The repulsion in each lane.

    Logarithms cost far more than products, so all differences share one. It needs 3 slots.

    A chain whose gaps span too many decades for that takes a logarithm for each.
    """
    low, high = _range(v, first, n)
    scale = 1 / (high - low + 1e-300)
    product, least, lifts = filled(low, 1), filled(low, 1), filled(low, 0)
    for i in range(first + 1, first + n):
        x = load(v, i)
        for j in range(first, i, 4):
            factor = (x - load(v, j)) * scale
            for k in range(j + 1, min(j + 4, i)):
                factor *= (x - load(v, k)) * scale
            product *= magnitude(factor)
            least = if_less(product, least, product, least)
            lifts += if_less(product, _SMALL, 1, 0)
            product *= if_less(product, _SMALL, 1 / _SMALL, 1)
    store(v, spare, if_less(least, _UNDERFLOW, 0, product))
    store(v, spare + 1, lifts)
    store(v, spare + 2, scale)
    for c in range(v.shape[1]):
        logs = math.log(v[spare, c]) + v[spare + 1, c] * math.log(_SMALL)
        v[out, c] = 2 * logs - n * (n - 1) * math.log(v[spare + 2, c])
        if v[spare, c] == 0:
            v[out, c] = _by_logarithms(v, first, n, c)


@jit
def repulsion_force(v: Slots, first: int, n: int, out: int, room: Slots) -> None:
    """The repulsion's gradient, with its sums in the precision of `room`, of 2n slots."""
    low, high = _range(v, first, n)
    # From the end that is nearer to zero, where a wall would crowd the eigenvalues.
    origin, scale = if_less(0, low, low, if_less(high, 0, high, 0)), 1 / (high - low + 1e-300)
    for i in range(n):
        store(room, i, (load(v, first + i) - origin) * scale)
    for i in range(n):
        x, total = load(room, i), filled(load(room, i), 0)
        for j in range(i):
            push = 1 / (x - load(room, j))
            total += push
            store(room, n + j, load(room, n + j) - push)
        store(room, n + i, total)
    for i in range(n):
        store(v, out + i, 2 * scale * load(room, n + i))


@jit(called=True)
def of_spectra(spectra: Array, v: Slots, room: Slots, out: Array) -> None:
    """For (chains, N): the repulsion (chains, 1), or else its gradient. `v` has 2N + 4 slots."""
    n = spectra.shape[1]
    for first in range(0, len(spectra), LANES):
        chains = min(LANES, len(spectra) - first)
        for i in range(n):
            for c in range(LANES):
                v[i, c] = spectra[first + min(c, chains - 1), i]
        if len(room):
            repulsion_force(v, 0, n, n, room)
        else:
            repulsion(v, 0, n, n, n + 1)
        for c in range(chains):
            for i in range(out.shape[1]):
                out[first + c, i] = v[n + i, c]
