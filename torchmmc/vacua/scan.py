"""One eigenvalue along the whole line, and the wells that it finds there.

The grid is geometric from each edge of the spectrum. So it does not depend on where the spectrum
lies, or on how many decades it spans.
"""

import numpy as np

from torchmmc.data import Array
from torchmmc.spaces.walls import Walls

_NEAREST = 3e-3  # of the spacing beside an eigenvalue
_FARTHEST = 100.0  # times the spectrum's size; a few more points go on for 12 decades
_WIDE = 1.5  # a spacing that is this many times a neighbour is scanned, and not just halved
_FEW = 16  # among so few eigenvalues, each may have a well of its own


def grid(spectrum: Array, walls: Walls, count: int) -> Array:
    """About `count` ascending places between the walls."""
    size = max(np.ptp(spectrum), np.abs(spectrum).max())
    inner = np.diff(spectrum)
    ends = np.minimum([spectrum[0] - walls.low, walls.high - spectrum[-1]], _FARTHEST * size)
    beside = np.pad(inner, 1, constant_values=np.inf)
    fine = np.minimum(beside[:-1], beside[1:])  # for each eigenvalue
    wide = (inner > _WIDE * np.minimum(fine[:-1], fine[1:])) | (len(spectrum) <= _FEW)
    ladders = [(0, -1, ends[0]), (-1, 1, ends[1])]
    for k in np.flatnonzero(wide).tolist():
        ladders += [(k, 1, inner[k] / 2), (k + 1, -1, inner[k] / 2)]
    spans = np.array([np.log(1 + length / (_NEAREST * fine[k])) for k, _, length in ladders])
    places = [spectrum[:-1] + inner / 2]
    for (k, sense, length), span in zip(ladders, spans, strict=True):
        rungs = np.linspace(-span, 0, 3 + int(count * span / spans.sum()))
        places.append(spectrum[k] + sense * length * (1 - 1e-6) * np.exp(rungs))
    far = _FARTHEST * size * np.logspace(0, 12, count // 16 + 2)
    found = np.unique(np.concatenate([*places, spectrum[0] - far, spectrum[-1] + far]))
    return found[(found > walls.low) & (found < walls.high)]


def repulsion_on(places: Array, spectrum: Array) -> Array:
    """What one more eigenvalue at each place adds to Σ_{i≠j} log|λ_i − λ_j|."""
    return np.asarray(2 * np.log(np.abs(places[:, None] - spectrum) + 1e-300).sum(1))


def dips(places: Array, values: Array) -> Array:
    """The local minima that rounding cannot explain. One may lie against a wall."""
    values = np.where(np.isfinite(values), values, 1e300)
    middle, noise = values[1:-1], 1e-12 * np.abs(values[1:-1])
    return places[1:-1][(middle + noise < values[:-2]) & (middle - noise <= values[2:])]
