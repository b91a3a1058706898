"""A run's draws, reduced to what reweighting needs.

The action of a draw at any coupling g is Σ_m x_m basis_m(g), plus what does not depend on g. So its
weight is a smooth function of its x. Where x is one number, that function is interpolated on a
fine grid, and a few hundred nodes stand for any number of draws, to about one part in 10⁶.
Otherwise each draw is a node.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from torchmmc.analysis.jackknife import SAMPLES, Resampling
from torchmmc.data import Array

_NODES_PER_DECILE = 4  # in the narrowest one, so that each peak of a distribution is resolved
_MOST_CELLS, _SURVEYED = 2**16, 2**13
_MOST_VALUES = 2**22  # of a cloud, or of the weights of its nodes at all couplings
_LEAST_GAIN = 4  # draws for each node


class Cloud(NamedTuple):
    """Some nodes.

    Attributes:
        x: (nodes, m).
        sums: (nodes, 1 + SAMPLES, columns), the weighted sums of some values in each sample.
    """

    x: Array
    sums: Array


def clouds_of(x: Array, values: Array, resampling: Resampling) -> Iterator[Cloud]:
    """The clouds of draws with these x (draws, m) and values (draws, columns)."""
    if x.shape[1] == 1 and (cloud := _on_a_grid(x[:, 0], values, resampling)):
        yield cloud
        return
    size = _MOST_VALUES // max((1 + SAMPLES) * values.shape[1], 1024) + 1
    for rows in (slice(first, first + size) for first in range(0, len(x), size)):
        yield Cloud(x[rows], resampling.weights_at(rows)[:, :, None] * values[rows, None])


def _on_a_grid(x: Array, values: Array, resampling: Resampling) -> Cloud | None:
    deciles = np.quantile(x[:: len(x) // _SURVEYED + 1], np.linspace(0, 1, 11))
    spacing = np.diff(deciles).min() / _NODES_PER_DECILE
    if not np.ptp(x) < _MOST_CELLS * spacing:
        return None
    places, origin = (x - x.min()) / spacing, x.min() - spacing
    cells = places.astype(np.int64)
    used = np.convolve(np.bincount(cells) > 0, np.ones(4)) > 0
    if _LEAST_GAIN * (count := int(used.sum())) > len(x):
        return None
    # Lagrange's polynomials through the four nodes around each draw.
    t, nodes = places - cells, (used.cumsum() - 1)[cells][:, None] + np.arange(4)
    inner, outer = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    shares = np.stack([-inner * (t - 2), outer * (t - 1), -outer * t, inner * (t + 1)], 1)

    def summed(weights: Array, blocks: Array | int, groups: int) -> Array:
        rows = nodes + count * np.reshape(blocks, (-1, 1)).astype(np.int64)
        entries = (shares * np.reshape(weights, (-1, 1))).ravel(), rows.ravel()
        deposit = csc_array((*entries, 4 * np.arange(len(x) + 1)), (groups * count, len(x)))
        return np.asarray(deposit @ values).reshape(groups, -1)

    parts = [summed(resampling.weights, resampling.blocks, resampling.count)]  # type: ignore[arg-type]
    parts += [summed(doubt, 0, 1) for doubt in resampling.doubts]
    sums = (resampling.mixing @ np.vstack(parts)).reshape(1 + SAMPLES, count, -1).swapaxes(0, 1)
    return Cloud(origin + spacing * np.flatnonzero(used)[:, None], np.ascontiguousarray(sums))
