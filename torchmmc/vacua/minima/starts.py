"""Starts for the minimiser: at random, from a coarser minimum, or one eigenvalue away."""

import itertools

import numpy as np
import torch

from torchmmc.data import Array
from torchmmc.vacua.fillings import cuts
from torchmmc.vacua.minima.log_gas import LogGas


def scattered(gas: LogGas, count: int) -> Array:
    """Starts with every likely number of cuts, in random places and with random fillings."""
    random = np.random.default_rng(0)
    reach = _size(gas)
    starts = []
    for index in range(count):
        groups = min(gas.n, 1 + index % (gas.potential.degree // 2 + 1))
        sizes = 1 + random.multinomial(gas.n - groups, random.dirichlet(np.full(groups, 0.7)))
        centres = reach * random.uniform(0.5, 2.5) * random.uniform(-1, 1, groups)
        width = reach * random.uniform(0.05, 0.3)
        # Random points within a group would start with some nearly on top of each other.
        parts = [
            c + width * np.linspace(-1, 1, s + 2)[1:-1] for c, s in zip(centres, sizes, strict=True)
        ]
        starts.append(np.sort(np.concatenate(parts)))
    return np.array(starts)


def _size(gas: LogGas) -> float:
    """The scale of the eigenvalues: the extent of the best evenly spaced spectrum."""
    scales = np.logspace(-6, 6, 193)[:, None, None]
    offsets = np.array([0, 1, -1, 3, -3, 10, -10, 100, -100])[:, None]
    trials = (scales * (np.linspace(-1, 1, gas.n) + offsets)).reshape(-1, gas.n)
    values = gas.value(gas.walls.folded(torch.from_numpy(trials))).numpy()
    values = np.where(np.isfinite(values), values, np.inf).reshape(len(scales), -1)
    # A dip between two scales; an action unbounded below also falls towards the last one.
    dips = np.zeros_like(values, dtype=bool)
    dips[1:-1] = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])
    if not dips.any():
        return 1.0
    return float(np.abs(trials[np.where(dips, values, np.inf).argmin()]).max())


def _resampled(cut: Array, size: int, spacing: float) -> Array:
    """`size` points that follow the density of a cut; `spacing` spreads a lone point."""
    if len(cut) == 1:
        return cut[0] + spacing * np.linspace(-1, 1, size + 2)[1:-1]
    ends = np.concatenate([[1.5 * cut[0] - 0.5 * cut[1]], cut, [1.5 * cut[-1] - 0.5 * cut[-2]]])
    quantiles = np.concatenate([[0], (np.arange(len(cut)) + 0.5) / len(cut), [1]])
    return np.interp((np.arange(size) + 0.5) / max(size, 1), quantiles, ends)


def _refilled(minimum: Array, sizes: list[int]) -> Array:
    spacing = float(np.diff(minimum).min())
    parts = [_resampled(c, s, spacing) for c, s in zip(cuts(minimum), sizes, strict=True)]
    return np.concatenate(parts)


def refined(coarse: Array, n: int) -> Array:
    """A start of n eigenvalues with the cuts of a minimum of fewer."""
    edges = np.round(np.cumsum([0] + [len(cut) for cut in cuts(coarse)]) * n / len(coarse))
    return _refilled(coarse, np.diff(edges).astype(int).tolist())


def neighbours(gas: LogGas, minimum: Array) -> list[Array]:
    """Starts with one eigenvalue moved from a cut to another cut, or to an empty well."""
    filling = [len(cut) for cut in cuts(minimum)]
    indices = range(len(filling))
    starts = [
        _refilled(minimum, [size - (k == source) + (k == sink) for k, size in enumerate(filling)])
        for source, sink in itertools.permutations(indices, 2)
    ]
    for source, well in itertools.product(indices, _empty_wells(gas, minimum)):
        rest = _refilled(minimum, [size - (k == source) for k, size in enumerate(filling)])
        starts.append(np.append(rest, well))
    return starts


def _empty_wells(gas: LogGas, minimum: Array) -> Array:
    """The places away from all cuts where one more eigenvalue would come to rest."""
    potential, reach = gas.felt(minimum)
    near = np.linspace(minimum[0], minimum[-1], 400) * 4 - 1.5 * (minimum[0] + minimum[-1])
    grid = np.unique(np.concatenate([near, 1.5 * np.linspace(-reach, reach, 801)]).round(12))
    offsets = np.abs(grid[:, None] - minimum) + 1e-300
    felt = potential(grid) - 2 * gas.charge * np.log(offsets).sum(1)
    wells = grid[1:-1][(felt[1:-1] < felt[:-2]) & (felt[1:-1] < felt[2:])]
    for cut in cuts(minimum):
        spacings = np.diff(cut if len(cut) > 1 else minimum)
        margin = 2 * (spacings.max() if len(cut) > 1 else spacings.min())
        wells = wells[(wells < cut[0] - margin) | (wells > cut[-1] + margin)]
    return wells
