"""Whether a few draws make up a mean, judged by the shape of the tails."""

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
_LEAST_DRAWS, _MOST_DRAWS = 100, 2**18
_LEAST_SHARE = 0.01  # of the mean, for a vacuum's tails to count
_FAR = 8.0  # times the distance from the median to the last decile
_ROUNDING = 1e-12
_LEAST_EVENTS = 3  # to tell a count by its values
_SHARP = 0.15  # a fit with a larger error must be above ½ by that much


def heavy_tails(pieces: Iterable[Array], mixture: Mixture) -> dict[int, float]:
    """The Pareto shape k of the lower tail (−1) and the upper one (1), where it is above ½.

    Rare visits to another known vacuum are no tail, so each vacuum is judged on its own.
    """
    labels = mixture.occupancy.labels
    stride, kept, done = math.ceil(labels.size / _MOST_DRAWS), [], 0
    for piece in pieces:
        kept.append(piece[:, -done % stride :: stride].astype(np.float64))
        done += piece.shape[1]
    values, labels = np.concatenate(kept, 1), labels[:, ::stride]
    if not np.isfinite(values).all():
        return {}
    values = values / (np.abs(values).max() or 1)
    groups = [np.ones(labels.shape, bool)]
    if mixture.vacua:
        groups = [labels == k for k in np.flatnonzero(mixture.held() > _LEAST_SHARE)]
    groups = [own for own in groups if own.sum() >= _LEAST_DRAWS]
    shapes = {
        side: max((right_tail(side * values, own) for own in groups), default=0) for side in (-1, 1)
    }
    return {side: k for side, k in shapes.items() if k}


def right_tail(values: Array, own: NDArray[np.bool_]) -> float:
    """The shape k among the `own` of (chains, draws). It is fitted if the tail reaches far.

    A chain that lingers in the tail makes it look better known than it is. So the fit takes more
    draws, and its error counts only the independent ones.
    """
    ranked = np.sort(values[own])
    count, middle = int(3 * math.sqrt(len(ranked))), ranked[len(ranked) // 2]
    usual = max(_FAR * (ranked[-len(ranked) // 10] - middle), _ROUNDING * np.abs(ranked).max())
    if not ranked[-1] - middle > usual:
        return 0.0
    beyond = ranked[-count:][ranked[-count:] > middle] - middle
    if len(beyond) < count or len(np.unique(beyond)) < count / 8:
        # There are too few values for a fit. Only a count of events is sure to have a light tail.
        multiples = beyond / max(beyond[0], beyond[-1] / count)
        is_count = np.allclose(multiples, multiples.round().clip(min=1))
        return float(len(beyond) < _LEAST_EVENTS or not is_count)
    in_tail = own & (values > ranked[-count])
    ess = estimate([in_tail], len(values), values.shape[1], compared=False)["ess"]
    efficiency = np.clip((ess or 0) / values.size, 1e-3, 1)

    from arviz_stats.base import array_stats  # slow to import, and seldom needed

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        k = float(array_stats.pareto_khat(ranked[None], r_eff=efficiency, tail="right"))
    if not math.isfinite(k):  # the tail spans too many decades for the fit
        return 1.0
    error = (1 + k) / math.sqrt(efficiency * min(count / math.sqrt(efficiency), len(ranked) / 5))
    return k if k - error * (error > _SHARP) > NO_ERROR else 0.0
