"""The audit: an independent check of a search, which is repeated until it finds nothing new."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchmmc.randomness import normal
from torchmmc.saving import stored
from torchmmc.vacua.audit.annealing import LEAPS, Annealing
from torchmmc.vacua.audit.ground import Ground
from torchmmc.vacua.report import ANNEALING, FOUND_MORE, PASSED, Report
from torchmmc.vacua.search import Request, Task

MOST_AUDITS = 4  # rounds; if the last still finds more, the run warns
_SECONDS_PER_STEP = 4e-3  # of `search_steps`, that one audit may take by its estimate
_STEPS = 200  # about what an audit and its scouts take
_SIZES = ((512, 0.9), (256, 0.9), (128, 0.85), (64, 0.7))  # particles, and their evenness
_WIDER = 100.0  # the particles start so much wider than the largest vacuum
_HUGE = 1e25  # beyond this energy, a force in single precision may overflow
_USABLE = 0.6  # the share of the first particles that must have a finite energy
_SECONDS_PER_ENTRY = 4e-8  # for all but the forces
# The e-folds by which β must rise: at the least, and for a quartic from so wide a start.
_LEAST_COOLING, _USUAL_COOLING = 5, 40
_ERRORS, _SLACK = 4.0, 0.5  # by which two values of log Z may differ
_MOST_HALVINGS = 100  # of that width, to get between walls
_MARGIN = 1.1  # on the budget that a user is told, since the estimate varies with the seed


class Audited(Protocol):
    """What an audit asks of the findings."""

    report: Report
    request: Request

    @property
    def ground(self) -> Ground: ...

    @property
    def spent(self) -> bool: ...

    def can_be_audited(self) -> bool: ...

    def known_points(self) -> Tensor:
        """The coordinates of the vacua, the heaviest first."""

    def follow_up(self, annealing: Annealing) -> list[Task]:
        """The tasks that look for vacua where the annealing's particles have been."""

    def has_gained(self) -> bool:
        """Whether those tasks have found a vacuum that matters."""

    def excess(self) -> float:
        """The `disagreement` of the last annealing with the known vacua."""

    def after_audit(self) -> list[Task]:
        """The tasks of any further checks."""


@dataclass
class Audit(Task, tag="audit"):
    """Rounds of annealing. `complete` says whether the last one reached β = 1."""

    rounds: int = stored("rounds", 0)
    complete: bool = stored("complete", False)
    annealing: Annealing | None = stored("annealing", None)

    @property
    def doing(self) -> str:  # type: ignore[override]
        return "auditing" if self.annealing else ""

    def advance(self, found: Audited, chance: float, generator: torch.Generator) -> list[Task]:
        if self.annealing:
            if not self.annealing.cool(found.ground, generator):
                return [self]
            annealing, self.annealing = self.annealing, None
            self.complete = annealing.beta == 1
            return [*found.follow_up(annealing), self]
        if not found.can_be_audited():
            return []
        if self.rounds and not self._is_due_again(found):
            return found.after_audit()
        budget = found.request.budget
        begun = begin(found.ground, found.known_points(), budget, generator)
        if isinstance(begun, int) or found.spent:
            found.report.audit_needs = max(begun if isinstance(begun, int) else 0, budget + _STEPS)
            return []
        self.annealing, self.rounds = begun, self.rounds + 1
        return [self]

    def _is_due_again(self, found: Audited) -> bool:
        """Note the verdict on the last round, and say whether another is needed."""
        report, more = found.report, found.has_gained()
        report.audit_open = more
        if more or self.complete:
            report.audit_method = ANNEALING
            report.audit = FOUND_MORE if more or report.audit == FOUND_MORE else PASSED
        return (more or found.excess() > 0) and self.rounds < MOST_AUDITS


def begin(
    ground: Ground, points: Tensor, budget: int, generator: torch.Generator
) -> Annealing | int:
    """The particles, or the `search_steps` that would pay for them.

    They start around the first of the `points`, and far wider than all, as far as walls allow.
    If that point lies against a wall, they may have more room around zero.
    """
    centre, d = points[:1].double(), points[0].numel()
    each = (LEAPS + 2) * ground.seconds(centre) + d * _SECONDS_PER_ENTRY

    def stages(cooling: float, evenness: float) -> float:
        """The expected number of stages, given that the energy's variance is about d/3β²."""
        return cooling * math.sqrt(d / 3 / -math.log(evenness))

    def price(cooling: float, count: int, evenness: float) -> int:
        return math.ceil(stages(cooling, evenness) * count * each / _SECONDS_PER_STEP)

    if price(_LEAST_COOLING, *_SIZES[-1]) > budget:  # even a first look costs too much
        return price(_USUAL_COOLING, *_SIZES[-1])
    noise = normal(generator, (_SIZES[-1][0], *centre.shape[1:]))
    widest = _WIDER * float(points.flatten(1).square().mean(1).max().sqrt())
    widths, centres = widest / 2.0 ** np.arange(_MOST_HALVINGS), (centre, 0 * centre)
    for width, centre in itertools.product(widths.tolist(), centres):
        energies = ground.energy(centre + width * noise)
        if (energies.abs() < _HUGE).double().mean() > _USABLE:
            break
    each = max(each, (LEAPS + 2) * ground.seconds(centre + width * noise))
    cooling = _LEAST_COOLING + math.log1p(float(energies[energies.isfinite()].std().nan_to_num()))
    cheap = [size for size in _SIZES if MOST_AUDITS * price(cooling, *size) <= budget]
    count, evenness = (cheap or _SIZES[-1:])[0]
    if (needed := price(cooling, count, evenness)) > budget:
        return math.ceil(_MARGIN * needed)
    return Annealing.drawn(
        ground, centre, width, count, evenness, stages(cooling, evenness), generator
    )


def disagreement(audited: Sequence[float], known: Sequence[float]) -> float:
    """The audit's log Z less that of the known vacua; zero if their errors allow for it."""
    difference, error = audited[0] - known[0], math.hypot(audited[1], known[1])
    return difference if abs(difference) > _ERRORS * error + _SLACK else 0.0
