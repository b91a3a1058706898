"""The repulsion of eigenvalues and whole trajectories of them, compiled for the CPU."""

import math

import numpy as np

from torchmmc.data import Array
from torchmmc.kernels.jit import jit

_LANES = 32  # rows are padded to a multiple of this, or the loops end in slow scalar code
_FAR = 1e18  # padding, in units of the spectrum's width: it repels nothing


@jit
def log_repulsion(spectra: Array, out: Array) -> None:
    """Logarithms cost far more than products, so many differences share one."""
    n = spectra.shape[1]
    ring, products = np.empty(2 * n), np.empty(n)
    for chain in range(len(spectra)):
        x, total, pending = spectra[chain], 0.0, 1.0
        scale = 0.5 ** math.frexp(x.max() - x.min())[1]  # exact, and no factor exceeds one
        for i in range(n):
            ring[i] = ring[n + i] = x[i] * scale
            products[i] = 1.0
        # Around a ring the neighbours at distance 1 … n/2 meet every pair once, except that for
        # even n the opposite pairs are met twice.
        for distance in range(1, n // 2 + 1):
            others = ring[distance:]
            for i in range(distance if 2 * distance == n else n):
                products[i] *= ring[i] - others[i]
            if distance % 16 == 0 or distance == n // 2:
                for i in range(n):
                    pending, products[i] = pending * abs(products[i]), 1.0
                    if pending < 1e-60:
                        total, pending = total + math.log(pending), 1.0
        out[chain] = 2 * (total + math.log(pending)) - n * (n - 1) * math.log(scale)


@jit
def _repel(x: Array, row: Array, out: Array) -> None:
    """The gradient of the repulsion, in the precision of the padded `row`."""
    # From the end that is nearer to zero, where a wall would crowd the eigenvalues.
    origin, scale = min(max(0.0, x[0]), x[-1]), 1 / (abs(x[-1] - x[0]) + 1e-300)
    for i in range(len(x)):
        row[i] = (x[i] - origin) * scale
    tiny = row.dtype.type(1e-30)
    for i in range(len(x)):
        total = row.dtype.type(0)
        for j in range(len(row)):
            difference = row[i] - row[j]
            total += difference / (difference * difference + tiny)  # no branch for i = j
        out[i] = 2 * scale * total


@jit
def repulsion_forces(spectra: Array, out: Array) -> None:
    row = np.full(-(-spectra.shape[1] // _LANES) * _LANES, _FAR, np.float32)
    for chain in range(len(spectra)):
        _repel(spectra[chain], row, out[chain])


@jit
def _force(x: Array, offset: Array, matrix: Array, powers: Array, row: Array, out: Array) -> None:
    """−∂A/∂λ where ∂S/∂t = offset + t · matrix. `powers` and `row` are room to work in."""
    n, degree = len(x), len(offset) - 1
    for k in range(1, degree + 1):
        for i in range(n):
            powers[k, i] = powers[k - 1, i] * x[i]
    _repel(x, row, out)
    slopes = offset.copy()
    for k in range(degree + 1):
        trace = powers[k].sum()
        for j in range(1, degree + 1):
            slopes[j] += trace * matrix[k, j]
    for k in range(1, degree + 1):
        for i in range(n):
            out[i] -= k * slopes[k] * powers[k - 1, i]


@jit
def flow(
    position: Array,
    momentum: Array,
    sizes: Array,
    steps: Array,
    drifts: Array,
    kicks: Array,
    offset: Array,
    matrix: Array,
    inverse_masses: Array,
    which: Array,
) -> None:
    """Chain c has the mass `which[c]`. The masses' precision is that of the force."""
    n = position.shape[1]
    row = np.full(-(-n // _LANES) * _LANES, _FAR, inverse_masses.dtype)
    rounded = np.empty(n, inverse_masses.dtype)
    powers, force = np.ones((len(offset), n)), np.empty(n)
    for chain in range(len(position)):
        x, p, inverse = position[chain], momentum[chain], inverse_masses[which[chain]]
        last = steps[chain] * len(kicks)
        for stage in range(last + 1):
            k = stage % len(kicks)
            drift = (drifts[k] if stage < last else 0) + (drifts[-1] if stage and not k else 0)
            for i in range(n):
                rounded[i] = p[i]
            for i in range(n):
                velocity = rounded.dtype.type(0)
                for j in range(n):
                    velocity += inverse[i, j] * rounded[j]
                x[i] += drift * sizes[chain] * velocity
            if stage < last:
                _force(x, offset, matrix, powers, row, force)
                for i in range(n):
                    p[i] += kicks[k] * sizes[chain] * force[i]


@jit
def _mirror_by_chance(x: Array) -> None:
    if np.random.random() < 0.5:
        for i in range((len(x) + 1) // 2):
            x[i], x[-1 - i] = -x[-1 - i], -x[i]


@jit
def _nearest(x: Array, minima: Array) -> int:
    best, least = 0, np.inf
    for k in range(len(minima)):
        distance = 0.0
        for i in range(len(x)):
            distance += (x[i] - minima[k, i]) ** 2
        if distance < least:
            best, least = k, distance
    return best


@jit
def _kinetic_energy(p: Array, inverse_factor: Array) -> float:
    total = 0.0
    for i in range(len(p)):
        whitened = 0.0
        for j in range(i + 1):
            whitened += inverse_factor[i, j] * p[j]
        total += whitened**2
    return total / 2


@jit
def trajectories(
    position: Array,
    mirror: bool,
    frames: tuple[Array, ...],
    rule: tuple[Array, ...],
    slopes: tuple[Array, ...],
) -> Array:
    """`hmc` under a `HessianMass` up to its accept test, with the coins of `MirroredHmc`.

    Args:
        position: it becomes the end.
        frames: the minima, the factors, their inverses and the rounded covariances.
        rule, slopes: as `flow` takes them.

    Returns:
        Rows with a column for each chain: the change of the kinetic energy; 0 if the way back has
        the same mass and −∞ if not; the repulsion; and the traces.
    """
    (chains, n), (minima, factors, inverse_factors, covariances) = position.shape, frames
    result, which = np.zeros((3 + len(slopes[0]), chains)), np.empty(chains, np.int64)
    momentum, noise = np.empty((chains, n)), np.empty(n)
    for c in range(chains):
        if mirror:
            _mirror_by_chance(position[c])
        which[c] = _nearest(position[c], minima)
        for i in range(n):
            noise[i], total, row = np.random.standard_normal(), 0.0, factors[which[c], i]
            for j in range(i + 1):
                total += row[j] * noise[j]
            momentum[c, i] = total
            result[0, c] -= noise[i] ** 2 / 2
    flow(position, momentum, *rule, *slopes, covariances, which)
    for c in range(chains):
        x = position[c]
        result[0, c] += _kinetic_energy(momentum[c], inverse_factors[which[c]])
        ascending = True
        for i in range(1, n):
            ascending &= x[i] > x[i - 1]
        result[1, c] = 0 if ascending and _nearest(x, minima) == which[c] else -np.inf
        if mirror:
            _mirror_by_chance(x)
        noise.fill(1)
        for k in range(len(slopes[0])):
            total = 0.0
            for i in range(n):
                total, noise[i] = total + noise[i], noise[i] * x[i]
            result[3 + k, c] = total
    log_repulsion(position, result[2])
    return result


@jit
def seed(number: int) -> None:
    """Numba's generator, of which each thread has its own."""
    np.random.seed(number)


@jit
def many_steps(
    position: Array,
    energy: Array,
    seeds: Array,
    steps: Array,
    sizes: tuple[float, ...],
    mirror: bool,
    frames: tuple[Array, ...],
    integrator: tuple[Array, ...],
    slopes: tuple[Array, ...],
) -> tuple[Array, Array]:
    """One trajectory after another, each accepted on A as the slopes give it.

    Args:
        energy: that A at `position`. Both are overwritten.
        seeds, steps: one for each trajectory.
        sizes: the step size, its jitter, and the share and factor of the cautious ones.

    Returns:
        The proposals (time, chains, N), and for each time the rows of `trajectories`, then the
        log of the test's uniform number, and whether it accepted.
    """
    (chains, n), (offset, matrix) = position.shape, slopes
    size, jitter, share, factor = sizes
    proposals = np.empty((len(seeds), chains, n))
    rows, own = np.zeros((len(seeds), len(offset) + 5, chains)), np.empty(chains)
    for time in range(len(seeds)):
        np.random.seed(seeds[time])
        end, row = proposals[time], rows[time]
        for c in range(chains):
            own[c] = size * np.random.uniform(1 - jitter, 1 + jitter)
            own[c] *= factor if np.random.random() < share else 1
            for i in range(n):
                end[c, i] = position[c, i]
        rule = (own, np.full(chains, steps[time]), *integrator)
        result = trajectories(end, mirror, frames, rule, slopes)
        for c in range(chains):
            for k in range(len(result)):
                row[k, c] = result[k, c]
            after, row[-2, c] = -row[2, c], math.log(np.random.random())
            for k in range(len(offset)):
                after += offset[k] * row[3 + k, c]
                for j in range(len(offset)):
                    after += row[3 + k, c] * matrix[k, j] * row[3 + j, c] / 2
            if row[-2, c] < row[1, c] - (after - energy[c] + row[0, c]):
                energy[c], row[-1, c] = after, 1
                for i in range(n):
                    position[c, i] = end[c, i]
    return proposals, rows
