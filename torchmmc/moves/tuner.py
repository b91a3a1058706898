"""The one tuner of step sizes. Samplers, the search and its weighing all use it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchmmc.saving import stored

_SMALLEST, _LARGEST = 1e-30, 1e30  # beyond, single precision fails
_DECAY = 0.75  # the power of the crossings by which the gain falls; convergence needs ½ to 1


class Aim(NamedTuple):
    """The rate of acceptance to tune for, and how fast.

    Attributes:
        gain: at first, the change of the log of a size for each unit of error in the rate.
        least_gain: what it never falls below, where the best size keeps changing.
    """

    rate: float
    gain: float = 1.0
    least_gain: float = 0.0


@dataclass
class Tuner:
    """Stochastic approximation on the log of one size or of an array of them, by Kesten's rule.

    The gain falls only when the error changes sign, so the tuner keeps up while chains thermalise
    and settles once they have. An overflow counts as an acceptance of zero.
    """

    size: Any = stored("size")
    largest: float = stored("largest", _LARGEST)
    crossings: Any = stored("crossings", 0.0)
    last_error: Any = stored("last_error", 0.0)
    log_sum: Any = stored("log_sum", 0.0)
    count: Any = stored("count", 0.0)

    def update(self, rate: Any, aim: Aim) -> None:
        error = (rate.cpu().numpy() if isinstance(rate, Tensor) else rate) - aim.rate
        self.crossings, self.last_error = (
            self.crossings + 1.0 * (error * self.last_error < 0),
            error,
        )
        gain = np.maximum(aim.gain / (1 + self.crossings) ** _DECAY, aim.least_gain)
        self.size = np.clip(self.size * np.exp(gain * error), _SMALLEST, self.largest)
        closed_in = 1.0 * (self.crossings >= 2)
        self.log_sum, self.count = (
            self.log_sum + closed_in * np.log(self.size),
            self.count + closed_in,
        )

    def settled(self) -> float:
        """The mean of a single step size since the tuner first closed in on its aim."""
        return math.exp(self.log_sum / self.count) if self.count else float(self.size)

    def part(self, rows: Any) -> "Tuner":
        return Tuner(*(each[rows] if np.ndim(each) else each for each in vars(self).values()))


def first_step_size(acceptance: Callable[[float], Tensor], size: float) -> float:
    """Double or halve the step size to the largest at which a short trajectory is accepted."""
    growing = float(acceptance(size).mean()) > 0.8
    for _ in range(60):
        size *= 2 if growing else 0.5
        if (float(acceptance(size).mean()) > 0.8) != growing:
            break
    return size / 2 if growing else size
