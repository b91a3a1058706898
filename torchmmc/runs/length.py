"""How long a run goes on.

It warms up and samples in stages. Each ends at a count of steps, and the next is planned from the
draws so far. So a seed fixes the length too, and the run cannot stop at a lucky moment in between.
"""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchmmc.analysis.draws import Draws
from torchmmc.saving import stored
from torchmmc.settings import LEAST_STEPS, RunSettings

log = logging.getLogger("torchmmc")

_MOST_WARMUP = 4800
_LATE = 0.55  # of warm-up; from here on the chains should be in equilibrium
_DRIFT = 1.0  # standard deviations, by which two halves of that time may differ
_WATCHED = ("action", "m2", "abs_m1", "polyakov")
_MARGIN = 1.4  # on the steps that a check asks for, so that the next stage mostly satisfies it
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 16  # of a stage; the first one's errors may be far off
_LEAST_DRAWS = 16  # of the first stage, however they are thinned


@dataclass
class Length:
    """The ends of the present stages.

    Attributes:
        planned: the steps after warm-up that the run's checks have asked for.
        aims: while the weights are being refined, the error that each should get.
        weighed: the steps that such refining has taken.
        last: if chains have escaped, the step after warm-up at which the run ends.
    """

    run: RunSettings
    warmup: int = stored("warmup")
    planned: int = stored("planned", 0)
    aims: list[float] = stored("aims", factory=list)
    weighed: int = stored("weighed", 0)
    last: int | None = stored("last", None)

    @property
    def _first(self) -> int:
        return max(LEAST_STEPS, _LEAST_DRAWS * self.run.thin)

    @property
    def steps(self) -> int:
        wanted = min(self.run.steps or max(self.planned, self._first), self.run.limit)
        return min(wanted, self.last or wanted)

    def end_after(self, done: int, draws: int) -> None:
        """End warm-up, and then the run after so many further draws."""
        self.warmup = min(self.warmup, done + 1)
        self.last = self.last or max(done - self.warmup, 0) + draws * self.run.thin

    @property
    def total(self) -> int:
        return self.warmup + self.steps

    def lengthen_warmup(self, draws: Draws) -> bool:
        """Double a warm-up that is about to end, if the chains still drift."""
        drifting = [name for name in _WATCHED if name in draws.layout and _drifts(draws, name)]
        if not drifting or self.last or self.warmup >= _MOST_WARMUP:
            return False
        self.warmup *= 2
        log.info("%s still drifts, so warm-up goes on to step %d", drifting[0], self.warmup)
        return True

    def lengthen(self, summary: dict[str, Any]) -> bool:
        """Plan a further stage after the one of this summary, if that is needed and allowed."""
        done, lacks = summary["steps"], summary["lacks"]
        reasons = [(_MARGIN * lack["steps"], lack["reason"]) for lack in lacks]
        reasons = [pair for pair, lack in zip(reasons, lacks, strict=True) if lack["steps"] > done]
        # One stage may have missed a rare phase, and then has small errors for that very reason.
        if self.run.states_precision and done < 2 * self._first:
            reasons.append((2 * self._first, "later draws must confirm the precision"))
        if self.run.steps or self.last or not reasons or done >= self.run.limit:
            return False
        wanted, reason = max(reasons)
        least = max(_LEAST_GROWTH * done, 2 * self._first)
        self.planned = _rounded_up(min(max(wanted, least), _MOST_GROWTH * done))
        seconds = summary["seconds"]["sampling"] * (self.steps / done - 1)
        log.info(
            "%s. So the run goes on to %d steps, for about %.0f s", reason, self.steps, seconds
        )
        return True

    def warnings(self, summary: dict[str, Any]) -> list[str]:
        """The warning of a run that its limit has ended, unless the user asked for those steps."""
        done, limit = summary["steps"], self.run.limit
        if summary["converged"] or done == self.run.steps or done < limit:
            return []
        return [
            f"the limit of {limit} steps ended the run before its checks were met; resume it with "
            "a larger run.max_steps"
        ]


def _drifts(draws: Draws, name: str) -> bool:
    """Whether most chains differ between two halves of the late warm-up."""
    late = draws.series(name)[:, int(_LATE * draws.count) :]
    one, other = np.array_split(late, 2, axis=1)
    with np.errstate(all="ignore"):
        spread = np.sqrt((one.var(1) + other.var(1)) / 2) + 1e-9 * np.abs(late).max(1) + 1e-12
        return bool(np.median(np.abs(one.mean(1) - other.mean(1)) / spread) > _DRIFT)


def _rounded_up(steps: float) -> int:
    """So many steps to two digits, in which rounding errors of the summary do not show."""
    unit = 10 ** (int(math.log10(steps)) - 1)
    return int(math.ceil(steps / unit) * unit)
