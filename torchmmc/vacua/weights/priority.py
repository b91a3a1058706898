"""Which vacuum to weigh next: all coarsely, and then more finely those that matter."""

import numpy as np
from numpy.typing import NDArray

from torchmmc.data import Array

AIM = 0.3  # the error of log Z at which a vacuum that matters is done
# A vacuum matters if its share could move a feature's mean by this many standard deviations.
NOTICEABLE = 0.003
COARSE_STEPS, ROUND_STEPS = 40, 20
TRUSTED_STEPS = 100  # an error from fewer steps may be too small
_ROUGH_AIM, _HEAVY = 0.6, 0.1  # for a point of a diagram: that error, and a share that matters
_SAFETY = 3.0  # errors


def largest_shares(log_z: Array, errors: Array) -> Array:
    """How large each probability may yet turn out to be."""
    top = np.nanargmax(log_z)
    lead = log_z - log_z[top] + _SAFETY * np.hypot(errors, errors[top])
    return np.asarray(np.nan_to_num(np.exp(np.minimum(lead, 0))))


def neediest(
    log_z: Array, errors: Array, steps: Array, matters: NDArray[np.bool_], rough: bool = False
) -> int | None:
    """The vacuum whose next steps most lower the error of a mean, or None if all are done."""
    due = matters & ((errors > AIM) | (steps < TRUSTED_STEPS))
    if rough:
        heavy = largest_shares(log_z, errors / _SAFETY) > _HEAVY
        due = heavy & (errors > _ROUGH_AIM) & (heavy.sum() > 1)
    # The fourth root keeps rare vacua from starving: a small share may still move a mean.
    gains = largest_shares(log_z, errors / _SAFETY) ** 0.25 * errors**2 / steps
    return int(np.where(due, gains, -1).argmax()) if due.any() else None


def hopeless(rise: float, width_ratio: float, freedoms: int) -> float | None:
    """The error of −`rise` as a relative log Z, if no entropy could make up for so much more S."""
    error = freedoms * (0.2 + abs(float(np.log(width_ratio)))) + 5
    return error if rise > _SAFETY * error + 10 else None
