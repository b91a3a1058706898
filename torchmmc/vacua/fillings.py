"""The cuts of a spectrum: of a draw, or of a minimum of A."""

import numpy as np
from numpy.typing import NDArray

from torchmmc.data import Array

# In a draw, a spacing counts as a gap between cuts above this many times width / N^(2/3),
# the scale of the spacings at the edge of a cut. The outermost ones scatter more.
_GAP, _OUTER_GAP, _OUTER = 1.5, 3.0, 2
# At any N a spacing is a gap if it is so many times the sum of its neighbours, or of the standard
# deviations at its ends.
_CLEAR, _RIGID = 10.0, 6.0
# In a minimum, so is one that is this many times its smaller neighbour, or this many times the
# width of the eigenvalues at its ends.
_GAP_RATIO, _GAP_WIDTHS = 3.0, 7.0
_DOMINANT = 0.8  # the share of the whole width that a clear gap must also take


def gaps(spectra: Array, scales: Array | None = None) -> NDArray[np.bool_]:
    """(..., N − 1): which spacings of ascending spectra (..., N) separate two cuts.

    Among a few eigenvalues, only their standard deviations give a scale.
    """
    n, spacings = spectra.shape[-1], np.diff(spectra)
    limits = np.full(n - 1, _OUTER_GAP)
    limits[_OUTER:-_OUTER] = _GAP
    width = spectra[..., -1:] - spectra[..., :1]
    padded = np.pad(spacings, [(0, 0)] * (spectra.ndim - 1) + [(1, 1)], mode="reflect")
    clear = (spacings > _CLEAR * (padded[..., :-2] + padded[..., 2:])) & (
        spacings > _DOMINANT * width
    )
    if scales is not None:
        clear |= spacings > _RIGID * (scales[1:] + scales[:-1])
    return np.asarray((spacings > limits * width / n ** (2 / 3)) | clear)


def filling(gap_pattern: NDArray[np.bool_]) -> list[int]:
    """The number of eigenvalues in each cut."""
    return list(np.diff([0, *np.flatnonzero(gap_pattern) + 1, len(gap_pattern) + 1]).tolist())


def cuts(minimum: Array, widths: Array | None = None) -> list[Array]:
    """Split a minimum of A, whose spacings vary smoothly within a cut, at its gaps.

    `widths` are how far each eigenvalue fluctuates with the others held.
    """
    spacings = np.diff(minimum)
    padded = np.pad(spacings, 1, constant_values=np.inf)
    wide = spacings > _GAP_RATIO * np.minimum(padded[:-2], padded[2:])
    # Spacings that grow by a steady factor, as over many decades, have no gaps.
    growth = np.diff(np.log(spacings))
    if len(growth) > 2 and np.abs(np.diff(growth)).max() < np.log(_GAP_RATIO) / 2:
        wide[:] = False
    if widths is not None:
        wide |= spacings > _GAP_WIDTHS * np.maximum(widths[1:], widths[:-1])
    return np.split(minimum, np.flatnonzero(wide) + 1)
