"""Which vacuum to weigh next: all coarsely, and then more finely those that matter."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.data import Array

AIM = 0.3  # the error of log Z at which a vacuum that matters is done
# A vacuum matters if its share could move a feature's mean by this many standard deviations.
NOTICEABLE = 0.003
COARSE_STEPS, ROUND_STEPS = 40, 20  # that every vacuum gets, and that each further round adds
_ROUNDS = 8  # at least, while the steps double
TRUSTED_STEPS = 100  # an error from fewer steps may be too small
ROUGH_AIM, _HEAVY = 0.6, 0.1  # for a point of a diagram: that error, and a share that matters
_WILD = 3.0  # an error so large is itself unsure, and gets the full margin at such a point too
_SAFETY = 3.0  # errors
NEGLIGIBLE = 10.0  # a vacuum that is lighter by so much in log Z moves no mean
# What the widths of two vacua do not show of their entropy: for each freedom, and in all.
_SLACK, _LEAST_ENTROPY = 0.2, 5.0


def largest_shares(log_z: Array, errors: Array) -> Array:
    """How large each probability may yet turn out to be."""
    top = np.nanargmax(log_z)
    lead = log_z - log_z[top] + _SAFETY * np.hypot(errors, errors[top])
    return np.asarray(np.nan_to_num(np.exp(np.minimum(lead, 0))))


def neediest(
    log_z: Array,
    errors: Array,
    steps: Array,
    matters: NDArray[np.bool_],
    aims: Array | float = AIM,
    rough: bool = False,
) -> int | None:
    """The vacuum whose next steps most lower the error of a mean, or None if all are done."""
    due = matters & ((errors > aims) | (steps < TRUSTED_STEPS))
    if rough:
        heavy = largest_shares(log_z, np.where(errors > _WILD, errors, errors / _SAFETY)) > _HEAVY
        due = heavy & (errors > ROUGH_AIM) & (heavy.sum() > 1)
    # The fourth root keeps rare vacua from starving: a small share may still move a mean.
    gains = largest_shares(log_z, errors / _SAFETY) ** 0.25 * errors**2 / np.maximum(steps, 1)
    return int(np.where(due, gains, -1).argmax()) if due.any() else None


def ends_round(steps: int) -> bool:
    """Whether an integration stops after so many steps, to let the search choose the next.

    Each stop reads all steps so far, so the rounds grow with them.
    """
    doublings = max((steps // (_ROUNDS * ROUND_STEPS)).bit_length() - 1, 0)
    return steps >= COARSE_STEPS and steps % (ROUND_STEPS << doublings) == 0


def entropy_bound(freedoms: int, log_width_ratio: Any) -> Any:
    """By how much the entropy of one vacuum may exceed that of a narrower one."""
    return freedoms * (_SLACK + log_width_ratio) + _LEAST_ENTROPY


def hopeless(rise: float, width_ratio: float, freedoms: int) -> float | None:
    """The error of −`rise` as a relative log Z, if no entropy could make up for so much more S."""
    error = float(entropy_bound(freedoms, abs(np.log(width_ratio))))
    return error if rise > _SAFETY * error + NEGLIGIBLE else None
