"""Tuning the step size of HMC towards a set acceptance."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchmmc.saving import stored

TARGET_ACCEPTANCE = 0.85
_SMALLEST = 1e-30


def first_step_size(acceptance: Callable[[float], Tensor], size: float) -> float:
    """Double or halve the step size to the largest at which a short trajectory is accepted."""
    growing = float(acceptance(size).mean()) > 0.8
    for _ in range(60):
        size *= 2 if growing else 0.5
        if (float(acceptance(size).mean()) > 0.8) != growing:
            break
    return size / 2 if growing else size


@dataclass
class StepSizeTuner:
    """Stochastic approximation on the log of the step size, by Kesten's rule.

    The gain falls only when the error changes sign, so the tuner keeps up while chains
    thermalise and settles once they have. An overflow counts as an acceptance of zero.
    """

    crossings: int = stored("crossings", 0)
    last_error: float = stored("last_error", 0.0)
    log_sum: float = stored("log_sum", 0.0)
    count: int = stored("count", 0)
    largest: float = stored("largest", 1e30)

    def update(self, step_size: float, acceptance: float) -> float:
        error = acceptance - TARGET_ACCEPTANCE
        self.crossings += error * self.last_error < 0
        self.last_error = error
        log_size = math.log(step_size) + error / (1 + self.crossings) ** 0.75
        log_size = min(max(log_size, math.log(_SMALLEST)), math.log(self.largest))
        if self.crossings >= 2:
            self.log_sum += log_size
            self.count += 1
        return math.exp(log_size)

    def settled(self, step_size: float) -> float:
        """The mean since the tuner first closed in on the target."""
        return math.exp(self.log_sum / self.count) if self.count else step_size
