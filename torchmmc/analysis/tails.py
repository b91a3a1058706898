"""Observables whose tails are too heavy for their mean, or its error, to exist."""

import math
import warnings
from collections.abc import Iterable

import numpy as np

from torchmmc.analysis.mixture import Mixture
from torchmmc.data import Array

# A tail that falls as x^(−1/k) has a variance for k < ½ and a mean for k < 1. A sample's mean is
# useless from 0.7 on (Vehtari, Simpson, Gelman, Yao and Gabry, as arviz-stats cites them).
NO_ERROR, NO_MEAN = 0.5, 0.7
_LEAST_DRAWS, _MOST_DRAWS = 500, 2**18
_FAR = 8.0


def pareto_k(pieces: Iterable[Array], mixture: Mixture) -> float:
    """The shape k of the heavier tail; zero unless it is clearly above ½.

    Rare visits to another vacuum are no tail, so only the most visited known one counts.
    """
    labels, kept, done = mixture.occupancy.labels, [], 0
    stride = math.ceil(labels.size / _MOST_DRAWS)
    for piece in pieces:
        own = labels[:, done : done + piece.shape[1]] == mixture.visits.argmax()
        kept.append(piece[own | (not mixture.vacua)][::stride].astype(np.float64))
        done += piece.shape[1]
    values = np.concatenate(kept)
    if len(values) < _LEAST_DRAWS or not np.isfinite(values).all():
        return 0.0
    values = values / (np.abs(values).max() or 1)
    return max(_right_tail(values), _right_tail(-values))


def _right_tail(values: Array) -> float:
    """A tail is fitted if it reaches far, and has enough distinct values for a fit."""
    ranked, count = np.sort(values), int(3 * math.sqrt(len(values)))
    middle, shoulder = ranked[len(ranked) // 2], ranked[-len(ranked) // 10]
    far = ranked[-1] - middle > _FAR * (shoulder - middle) > 1e-12
    if not far or len(np.unique(ranked[-count:])) < count / 8:
        return 0.0

    from arviz_stats.base import array_stats

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        k = float(array_stats.pareto_khat(ranked[None], r_eff=1.0, tail="right"))
    return k if k - (1 + k) / math.sqrt(count) > NO_ERROR else 0.0
