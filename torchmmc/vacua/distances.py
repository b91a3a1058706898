"""How far apart configurations are: by their features, or by their spectra."""

import numpy as np

from torchmmc.data import Array

_ROUNDING = 1e-9  # of a feature's size, below which its scale is not believed
_MOST_LEVERAGE = 1e4  # or a feature that hardly fluctuates would make every vacuum matter


def separation(one: Array, other: Array, scale: Array) -> Array:
    """The largest difference in any feature, along the last axis, in standard deviations."""
    floor = _ROUNDING * (np.abs(one) + np.abs(other)) + 1e-300
    return np.asarray((np.abs(one - other) / np.maximum(scale, floor)).max(-1))


def leverage(centres: Array, scales: Array, top: int) -> Array:
    """By how many standard deviations each vacuum would move a mean from that of `top`.

    A feature that only just leaves zero is infinitely far, but tells of nothing large.
    """
    return separation(centres, centres[top], np.maximum(scales, scales[top])).clip(
        1, _MOST_LEVERAGE
    )


def distances(spectra: Array, minima: Array, even: bool) -> Array:
    """Squared distances (..., K) of ascending spectra from minima, up to Φ → −Φ if `even`."""
    overlap = spectra @ minima.T
    if even:
        overlap = np.maximum(overlap, spectra @ -minima[:, ::-1].T)
    return (spectra**2).sum(-1, keepdims=True) + (minima**2).sum(-1) - 2 * overlap
