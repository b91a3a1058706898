"""Whole trajectories of small matrices under a quartic polynomial, compiled for the CPU.

The arithmetic is that of `words.py`, and the tables are those of `targets/quartic.py`.
"""

import numpy as np

from torchmmc.data import Array
from torchmmc.kernels.jit import jit

Room = tuple[Array, ...]


@jit
def _times_blocks(entries: Array, blocks: Array, vectors: Array, out: Array) -> None:
    """See `Blocks`; with no blocks, a copy. Both arrays have one more column, for the padding."""
    if not len(blocks):
        for chain in range(len(vectors)):
            for i in range(vectors.shape[1]):
                out[chain, i] = vectors[chain, i]
        return
    part = np.empty((len(vectors), entries.shape[1]), blocks.dtype)
    product = np.empty_like(part)
    for b in range(len(blocks)):
        for chain in range(len(vectors)):
            for i in range(entries.shape[1]):
                part[chain, i] = vectors[chain, entries[b, i]]
        np.dot(part, blocks[b], product)
        for chain in range(len(vectors)):
            for i in range(entries.shape[1]):
                out[chain, entries[b, i]] = product[chain, i]


@jit
def _products(x: Array, z: Array, traceless: Array, room: Room) -> None:
    """Fill in z = (1, tr X_a, tr X_aX_b), and the `basis` of all X_aX_b, iX_aX_b and X_a."""
    parts, _, both, blocks, _, basis, _ = room
    count, n, _ = x.shape
    size, pairs, letters, half = count * n, count**2, len(basis) - count, x.dtype.type(0.5)
    z[1:] = 0
    for a in range(count):
        own = basis[letters + a]
        for i in range(n):
            z[1 + a] += x[a, i, i]
        for i in range(n):
            for j in range(n):
                own[i, j] = x[a, i, j]
            own[i, i] -= traceless[a] * z[1 + a] / n
        for i in range(n):
            for j in range(n):
                both[0, i, a, j], both[1, i, a, j] = own[i, j], own[j, i]
            for j in range(n):
                parts[a, i, 0, j] = half * (both[0, i, a, j] + both[1, i, a, j])
            for j in range(n):
                parts[a, i, 1, j] = half * (both[0, i, a, j] - both[1, i, a, j])
    np.dot(parts.reshape(size, 2 * n), both.reshape(2 * n, size), blocks.reshape(size, size))
    for a in range(count):
        for b in range(count):
            word, turned = a * count + b, pairs + b * count + a
            for i in range(n):
                z[1 + count + word] += blocks[a, i, b, i]
                for j in range(n):
                    basis[word, i, j] = blocks[a, i, b, j]
                for j in range(n if letters > pairs else 0):
                    basis[turned, j, i] = blocks[a, i, b, j]


@jit
def _gradient(x: Array, tables: Room, traceless: Array, room: Room, out: Array) -> None:
    """X_a's is Σ_b Q_ab X_b + R_a + a multiple of 1, where Q and R are sums over the basis."""
    quartic, cubic, form = tables
    parts, stacked, _, _, wide, basis, mixed = room
    count, n, _ = x.shape
    size, pairs, letters = count * n, count**2, len(basis) - count
    z, slopes = np.ones(len(form)), np.zeros(len(form))
    _products(x, z, traceless, room)

    for i in range(len(z)):
        for j in range(len(z)):
            slopes[i] += 2 * form[i, j] * z[j]
    weights, flat = np.zeros((pairs + count, len(basis)), x.dtype), basis.reshape(-1, n * n)
    for w in range(letters):
        for ab in range(pairs):
            weights[ab, w] = 4 * quartic[ab, w]
        for a in range(count):
            three = x.dtype.type(0)
            for i in range(n * n):
                three += flat[w, i] * flat[letters + a, i]
            for k in range(1 + count):
                weights[pairs + a, w] += 3 * z[k] * cubic[k, w * count + a]
                slopes[k] += three * cubic[k, w * count + a]
    for a in range(count):
        for b in range(count):
            weights[pairs + a, letters + b] = 2 * slopes[1 + count + a * count + b]
    np.dot(weights, flat, mixed.reshape(-1, n * n))

    for a in range(count):
        for i in range(n):
            for b in range(count):
                for j in range(n):
                    wide[a, i, 0, b, j] = mixed[a * count + b, i, j]
                for j in range(n):
                    wide[a, i, 1, b, j] = mixed[b * count + a, j, i]
            for part in range(2):
                for j in range(n):
                    stacked[part, a, i, j] = parts[a, i, part, j]
    np.dot(wide.reshape(size, 2 * size), stacked.reshape(2 * size, n), out.reshape(size, n))
    for a in range(count):
        trace = 0.0
        for i in range(n):
            for j in range(n):
                out[a, i, j] += mixed[pairs + a, i, j]
            trace += out[a, i, i]
        for i in range(n):
            out[a, i, i] += slopes[1 + a] - traceless[a] * trace / n


@jit
def flow(
    position: Array,
    momentum: Array,
    sizes: Array,
    steps: Array,
    drifts: Array,
    kicks: Array,
    tables: tuple[Array, ...],
    traceless: Array,
    entries: Array,
    operators: tuple[Array, ...],
    springs: Array,
    centres: Array,
) -> None:
    """Positions and momenta are (chains, M N²), and `steps` must not ascend.

    Args:
        operators: the blocks of K, M⁻¹ and M, in the precision of the force.
        springs, centres: none, or for each chain the λ and C of a further force −λM(X − C).
    """
    stiffness, inverse_mass, mass = operators
    (chains, d), count, kind = position.shape, len(traceless), mass.dtype
    n = round((d // count) ** 0.5)
    room = (
        np.empty((count, n, 2, n), kind),
        np.empty((2, count, n, n), kind),
        np.empty((2, n, count, n), kind),
        np.empty((count, n, count, n), kind),
        np.empty((count, n, 2, count, n), kind),
        np.empty((tables[0].shape[1] + count, n, n), kind),
        np.empty((count**2 + count, n, n), kind),
    )
    rounded, result = np.zeros((chains, d + 1), kind), np.zeros((chains, d + 1), kind)
    gradient = np.empty((count, n, n), kind)
    for stage in range(steps[0] * len(kicks) + 1):
        k = stage % len(kicks)
        drifting = (steps * len(kicks) >= stage).sum()
        going = (steps * len(kicks) > stage).sum()
        for c in range(drifting):
            for i in range(d):
                rounded[c, i] = momentum[c, i]
        _times_blocks(entries, inverse_mass, rounded[:drifting], result)
        for c in range(drifting):
            drift = (drifts[k] if c < going else 0) + (drifts[-1] if stage and not k else 0)
            for i in range(d):
                position[c, i] += drift * sizes[c] * result[c, i]
                rounded[c, i] = position[c, i]
        if going and len(stiffness):
            _times_blocks(entries, stiffness, rounded[:going], result)
        for c in range(going):
            _gradient(rounded[c, :d].reshape(count, n, n), tables, traceless, room, gradient)
            flat, kick, linear = gradient.reshape(d), kicks[k] * sizes[c], len(stiffness) > 0
            for i in range(d):
                momentum[c, i] -= kick * (flat[i] + (result[c, i] if linear else 0))
        if going and len(springs):
            for c in range(going):
                for i in range(d):
                    rounded[c, i] = position[c, i] - centres[c, i]
            _times_blocks(entries, mass, rounded[:going], result)
            for c in range(going):
                for i in range(d):
                    momentum[c, i] -= kicks[k] * sizes[c] * springs[c] * result[c, i]
