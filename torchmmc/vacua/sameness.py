"""Whether two things that a search has found are one vacuum, and which vacuum a point is in.

There are two tests. One compares their `Features`. The other looks for a barrier between them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.system import Function
from torchmmc.data import Array, Rows
from torchmmc.vacua.distances import separation
from torchmmc.vacua.features import Features
from torchmmc.vacua.vacua import ASTRAY, UNKNOWN

SAME = 5.0  # standard deviations, within which two groups of chains may be in one vacuum
# The same along the best direction. Wells that are farther apart are weighed wrongly as one, since
# the nodes seldom pass between them. Two parts of one vacuum only take longer to weigh.
_APART = 3.0
# Where a barrier is looked for, as shares of the way: evenly, and closely near both ends.
_NEAR_AN_END = np.geomspace(1e-3, 0.1, 6)
_SHARES = np.concatenate([_NEAR_AN_END, np.linspace(0, 1, 33)[1:-1], 1 - _NEAR_AN_END])
_QUANTILES = 0.85, 0.15  # about a standard deviation to either side


def same_by_features(
    one: Array,
    other: Array,
    scale: Array,
    within: float = SAME,
    marks: tuple[Features, Array, Array] | None = None,
) -> bool:
    """Whether no feature that symmetries leave alone differs by so many times its `scale`.

    Copies of a vacuum pass that. Given the records of both, their `marks` must agree too.
    """
    return bool(separation(one, other, scale) < within) and not (marks and told_apart(*marks))


def no_barrier_between(energy: Function, one: Tensor, other: Tensor, ceiling: float) -> bool:
    """Whether the energy stays below the ceiling on the straight way between two points."""

    def is_low(shares: Any) -> bool:
        way = one + torch.tensordot(one.new_tensor(shares), other - one, 0)
        return bool((energy(way) < ceiling).all())

    return is_low([0.5]) and is_low(_SHARES)  # the middle alone mostly tells


def spread(records: Array) -> Array:
    """The standard deviation of each feature, were a few of the records not elsewhere."""
    return np.asarray(np.subtract(*np.quantile(records, _QUANTILES, 0)) / 2)


def told_apart(features: Features, one: Array, other: Array) -> bool:
    """Whether the marks of two sets of records differ, in one of them or in many together.

    One half of the records gives the direction in which they differ, and the other tests it.
    """
    # Row by row, a vacuum that lies as near to two images would be torn apart between them.
    other = features.aligned(other, other[0], spread(one))
    other = features.aligned(other, np.median(one, 0), spread(one), alike=True)
    a, b = one[:, features.marked], other[:, features.marked]
    scale = np.hypot(spread(a), spread(b)) / 2**0.5 + 1e-9 * np.abs(a).max(0) + 1e-100
    if not a.size or (np.abs(np.median(a, 0) - np.median(b, 0)) / scale).max() > 2 * SAME:
        return bool(a.size)
    halves = list(zip(np.array_split(a / scale, 2), np.array_split(b / scale, 2), strict=True))
    for (first, second), tested in (halves, halves[::-1]):
        x, y = (part @ (np.median(first, 0) - np.median(second, 0)) for part in tested)
        if np.median(x) - np.median(y) <= _APART * np.hypot(spread(x), spread(y)) / 2**0.5:
            return False
    return True


@dataclass(frozen=True)
class Regions:
    """The region of each vacuum: a point belongs to the nearest, unless it is far from all.

    `centres` and `scales` are the means and standard deviations of their features, (K, k).
    """

    features: Features
    centres: Array
    scales: Array

    def of(self, points: Tensor, by_marks: bool = True) -> Rows:
        return self.label(self.features(points), by_marks)

    def label(self, seen: Array, by_marks: bool = True, reach: float = ASTRAY) -> Rows:
        """The vacuum of each row of features, if it is within `reach` standard deviations.

        Without `by_marks`, the marks only choose among vacua, and make no row unknown.
        """
        scales = np.maximum(self.scales, 1e-6 * self.scales.max(0) + 1e-100)
        misfits, astray = [], []
        for centre, scale in zip(self.centres, scales, strict=True):
            own = self.features.aligned(seen, centre, scale), centre, scale
            misfits.append(np.sum(np.square((own[0] - centre) / scale) + 2 * np.log(scale), -1))
            compared = own if by_marks else map(self.features.invariants, own)
            astray.append(~(separation(*compared) < reach))
        best = np.argmin(misfits, 0)
        return np.where(np.take_along_axis(np.array(astray), best[None], 0)[0], UNKNOWN, best)
