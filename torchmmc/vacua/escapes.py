"""Whether an action without a bottom has a well: by the rate at which walkers fall out of it.

A walker that has fallen is replaced by a copy of another, so the population stays in the well,
however short its life. The rate varies smoothly with the couplings, so a diagram can fit where it
reaches `MOST_RATE`. The walkers have random numbers of their own: a run's seed decides nothing.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.randomness import integers, reseed
from torchmmc.saving import stored
from torchmmc.targets.target import Target
from torchmmc.vacua.search import Task
from torchmmc.vacua.walkers import Walkers

MOST_RATE = 0.06  # escapes for each trajectory, up to which there is a well
_WALKERS = 32
_SETTLING, _LEAST, _MOST = 32, 48, 200  # steps: before any is counted, and in all
_CLUSTERING = 1.5  # copies fall together, so a count has an error so many times Poisson's
_CLEAR = 4.0  # errors of the rate, by which it must differ from the limit for an early end
_GROWTH, _SLOPE = 1.1, 20.0  # one has fallen if S drops by this, plus its freedoms, as it grows


@dataclass
class Escapes(Task, tag="escapes"):
    """The population, and the `count` of those that have fallen since it settled."""

    walkers: Walkers | None = stored("walkers", None)
    steps: int = stored("steps", 0)
    count: int = stored("count", 0)

    @property
    def doing(self) -> str:  # type: ignore[override]
        return "counting escapes" if self.walkers else ""

    def advance(self, found: Any, chance: float, generator: torch.Generator) -> list[Task]:
        target, self.steps = found.target, self.steps + 1
        chance = reseed(generator := torch.Generator(target.device), 0, 0, self.steps)
        if self.walkers is None:
            if not found.unbounded or found.report.flat:
                return []
            starts = found.fixed_starts(generator)
            if not len(starts := starts[~_fallen(target, starts)]):
                return []
            self.walkers = found.walkers_at(starts[np.arange(_WALKERS) % len(starts)], generator)
        self.walkers.explore(target, self.steps - 1, chance, generator)
        fallen = _fallen(target, self.walkers.points)
        if fallen.all():  # the scouts may yet have found a well
            return []
        if fallen.any():
            held, rows = (~fallen).nonzero()[:, 0], torch.arange(_WALKERS, device=fallen.device)
            copies = held[integers(generator, len(held), (_WALKERS,))]
            self.walkers = self.walkers.part(copies.where(fallen, rows).tolist())
        self.count += int(fallen.sum()) * (self.steps > _SETTLING)
        if self.steps < _LEAST:
            return [self]
        trajectories = _WALKERS * (self.steps - _SETTLING)
        limit = MOST_RATE * trajectories
        if self.steps < _MOST and abs(self.count - limit) < _CLEAR * _CLUSTERING * math.sqrt(limit):
            return [self]
        error = _CLUSTERING * math.sqrt(self.count + 1)
        found.report.escape_rate = self.count / trajectories
        found.report.escape_rate_error = error / trajectories
        found.take_well(self.walkers if self.count <= limit else None)
        return []


def _fallen(target: Target, points: Tensor) -> Tensor:
    space, site = target.space, target.site
    x = space.one_site(points).double()
    now, grown = (site.fast_energy(k * x) for k in (1, _GROWTH))
    return ~now.isfinite() | (grown - now < -(_GROWTH - 1) * x[0].numel() - _SLOPE)
