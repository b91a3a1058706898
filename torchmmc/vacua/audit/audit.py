"""How large an audit a search can pay for, and whether its log Z agrees with the search's."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmmc.randomness import normal
from torchmmc.vacua.audit.annealing import LEAPS, POPULATIONS, Annealing
from torchmmc.vacua.audit.space import Space

PASSED, FOUND_MORE, SKIPPED = "passed", "found more", "skipped"
MOST_AUDITS = 4  # a search goes on until one finds nothing new

_SECONDS_PER_STEP = 4e-3  # of `search_steps`, that one audit may take by its estimate
_SIZES = ((512, 0.9), (256, 0.9), (128, 0.85), (64, 0.7))  # particles, and their evenness
_WIDER = 100.0  # than the field
_HUGE = 1e25  # beyond it, a force in single precision may overflow
_SECONDS_PER_ENTRY = 4e-8  # for all but the forces
_STAGES_PER_STEP, _OVERRUN = 16, 5


def begin(space: Space, points: Tensor, budget: int, generator: torch.Generator) -> Annealing | int:
    """The particles, or the `search_steps` that would pay for them.

    They start around the first of the `points`, and far wider than all, as far as walls allow.
    """
    centre, d = points[:1].double(), points[0].numel()
    each = (LEAPS + 2) * space.seconds(centre) + d * _SECONDS_PER_ENTRY

    def stages(cooling: float, evenness: float) -> float:
        """The energy's variance is about d/3β²."""
        return cooling * math.sqrt(d / 3 / -math.log(evenness))

    def price(cooling: float, count: int, evenness: float) -> int:
        return math.ceil(stages(cooling, evenness) * count * each / _SECONDS_PER_STEP)

    if price(5, *_SIZES[-1]) > budget:  # even a first look is too dear
        return price(40, *_SIZES[-1])
    noise = normal(generator, (16 * POPULATIONS, *centre.shape[1:]))
    width = _WIDER * float(points.flatten(1).square().mean(1).max().sqrt())
    for _ in range(100):
        energies = space.energy(centre + width * noise)
        if (energies.abs() < _HUGE).double().mean() > 0.6:
            break
        width /= 2
    each = max(each, (LEAPS + 2) * space.seconds(centre + width * noise))
    cooling = 5 + math.log1p(float(energies[energies.isfinite()].std().nan_to_num()))
    cheap = [size for size in _SIZES if 4 * price(cooling, *size) <= budget]
    count, evenness = (cheap or _SIZES[-1:])[0]
    if (needed := price(cooling, count, evenness)) > budget:
        return math.ceil(1.1 * needed)
    pace = count / 4 / stages(cooling, evenness)
    return Annealing.drawn(space, centre, width, count, evenness, pace, generator)


def advance(annealing: Annealing, space: Space, generator: torch.Generator) -> bool:
    """A few stages. It returns whether there are no more, although β may not have reached 1."""
    for _ in range(_STAGES_PER_STEP):
        lost = not annealing.energy.view(POPULATIONS, -1).isfinite().any(1).all()
        if (
            annealing.beta == 1
            or lost
            or len(annealing.seeds) > _OVERRUN * len(annealing.energy) / 4
        ):
            return True
        annealing.stage(space, generator)
    return annealing.beta == 1


def excess(audited: tuple[float, float], known: tuple[float, float]) -> float:
    """The audit's log Z less that of the known vacua; zero if their errors allow for it."""
    difference, error = audited[0] - known[0], math.hypot(audited[1], known[1])
    return difference if abs(difference) > 4 * error + 0.5 else 0.0


def verdict(record: dict[str, Any], complete: bool, more: bool) -> dict[str, Any]:
    """For the `record` of a search, which may hold the verdict of an earlier audit."""
    word = PASSED if complete else SKIPPED
    word = FOUND_MORE if more or record.get("audit") == FOUND_MORE else word
    return {"audit": word, "audit_open": bool(more)}
