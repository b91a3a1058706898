"""Observables whose tails are too heavy for their mean, or its error, to exist."""

import math
import warnings
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.estimates import estimate
from torchmmc.analysis.mixture import Mixture
from torchmmc.data import Array

# A tail that falls as x^(−1/k) has a variance for k < ½ and a mean for k < 1. A sample's mean is
# useless from 0.7 on (Vehtari, Simpson, Gelman, Yao and Gabry, as arviz-stats cites them).
NO_ERROR, NO_MEAN, NO_EXACT_MEAN = 0.495, 0.7, 0.99  # the last is for a k that is not fitted
_LEAST_DRAWS, _MOST_DRAWS = 500, 2**18
_FAR = 8.0


def pareto_k(pieces: Iterable[Array], mixture: Mixture) -> float:
    """The shape k of the heavier tail; zero unless it is clearly above ½.

    Rare visits to another vacuum are no tail, so only the most visited known one counts.
    """
    labels = mixture.occupancy.labels
    stride, kept, done = math.ceil(labels.size / _MOST_DRAWS), [], 0
    for piece in pieces:
        kept.append(piece[:, -done % stride :: stride].astype(np.float64))
        done += piece.shape[1]
    values = np.concatenate(kept, 1)
    own = (labels[:, ::stride] == mixture.visits.argmax()) | (not mixture.vacua)
    if own.sum() < _LEAST_DRAWS or not np.isfinite(values).all():
        return 0.0
    values = values / (np.abs(values[own]).max() or 1)
    return max(right_tail(values, own), right_tail(-values, own))


def right_tail(values: Array, own: NDArray[np.bool_]) -> float:
    """Of the `own` among (chains, draws). It is fitted if it reaches far, with distinct values.

    A chain that lingers in the tail makes it look better known than it is. So the fit takes more
    draws, and its error counts only the independent ones.
    """
    ranked = np.sort(values[own])
    count, middle = int(3 * math.sqrt(len(ranked))), ranked[len(ranked) // 2]
    far = ranked[-1] - middle > _FAR * (ranked[-len(ranked) // 10] - middle) > 1e-12
    if not far or len(np.unique(ranked[-count:])) < count / 8:
        return 0.0
    in_tail = own & (values > ranked[-count])
    efficiency = np.clip((estimate([in_tail], *values.shape)["ess"] or 0) / values.size, 1e-3, 1)

    from arviz_stats.base import array_stats

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        k = float(array_stats.pareto_khat(ranked[None], r_eff=efficiency, tail="right"))
    independent = efficiency * min(count / math.sqrt(efficiency), len(ranked) / 5)
    return k if k - (1 + k) / math.sqrt(independent) > NO_ERROR else 0.0
