"""Which sampled vacuum a configuration belongs to: the nearest one, unless it is far from all."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.data import Array
from torchmmc.vacua.distances import separation
from torchmmc.vacua.features import Features
from torchmmc.vacua.vacua import ASTRAY, UNKNOWN

SAME = 5.0  # standard deviations, within which two groups of chains may be in one vacuum


@dataclass(frozen=True)
class Regions:
    """`centres` and `scales` are the means and standard deviations of the features, (K, k)."""

    features: Features
    centres: Array
    scales: Array

    def of(self, position: Tensor) -> NDArray[np.int64]:
        return self.label(self.features(position).cpu().numpy())

    def label(self, seen: Array, by_marks: bool = True) -> NDArray[np.int64]:
        """For rows of features. Without `by_marks`, those only choose, and make nothing unknown."""
        scales = np.maximum(self.scales, 1e-6 * self.scales.max(0) + 1e-100)
        misfits, astray = [], []
        for centre, scale in zip(self.centres, scales, strict=True):
            own = self.features.aligned(seen, centre, scale), centre, scale
            misfits.append(np.sum(np.square((own[0] - centre) / scale) + 2 * np.log(scale), -1))
            astray.append(
                ~(separation(*(own if by_marks else map(self.features.invariants, own))) < ASTRAY)
            )
        best = np.argmin(misfits, 0)
        return np.where(np.take_along_axis(np.array(astray), best[None], 0)[0], UNKNOWN, best)


def spread(records: Array) -> Array:
    """The standard deviation of each feature, were a few of the records not elsewhere."""
    return np.asarray(np.subtract(*np.quantile(records, [0.85, 0.15], 0)) / 2)


def told_apart(features: Features, one: Array, other: Array) -> bool:
    """Whether the marks of two sets of records differ, in one of them or in many together.

    One half of the records gives the direction in which they differ, and the other tests it.
    """
    other = features.aligned(other, np.median(one, 0), spread(one))
    a, b = one[:, features.marked], other[:, features.marked]
    scale = np.hypot(spread(a), spread(b)) / 2**0.5 + 1e-9 * np.abs(a).max(0) + 1e-100
    if not a.size or (np.abs(np.median(a, 0) - np.median(b, 0)) / scale).max() > 2 * SAME:
        return bool(a.size)
    halves = list(zip(np.array_split(a / scale, 2), np.array_split(b / scale, 2), strict=True))
    for (first, second), tested in (halves, halves[::-1]):
        x, y = (part @ (np.median(first, 0) - np.median(second, 0)) for part in tested)
        if np.median(x) - np.median(y) <= SAME * np.hypot(spread(x), spread(y)) / 2**0.5:
            return False
    return True
