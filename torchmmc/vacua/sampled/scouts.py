"""Scouts: short chains that sink from their starts into vacua, and are then watched and grouped.

They move by plain HMC. So a vacuum is a region that HMC does not leave, and nothing but its weight
decides against it.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchmmc.data import Array
from torchmmc.hermitian import dot
from torchmmc.saving import stored
from torchmmc.targets.target import Target
from torchmmc.vacua.distances import separation
from torchmmc.vacua.features import Features
from torchmmc.vacua.sameness import same_by_features, spread
from torchmmc.vacua.sampled.candidate import Candidate
from torchmmc.vacua.search import Task
from torchmmc.vacua.walkers import Walkers

_WINDOW_ENDS = (16, 32, 64, 128)  # steps; the first window is for sinking
_RECORDS = 16  # of the features, in each later window
# Of scouts that look alike, those whose S is lower by this many standard deviations stand for all.
DEEPER = 2.5
_SETTLED = 3.0  # standard deviations by which a scout's features may drift within a window
_KEPT, _MEMBERS = 2, 4  # settled scouts of one vacuum that go on, and that describe it at the end
RUNAWAY = 1e4  # a scout that grows to so many times the largest start has run away
_OVERFLOWING = 1e30  # where all grow, as on a level S, they are watched until this size
_WALLED = 0.15  # the share of trajectories beyond a wall, from which a scout has seen only a part
# The mean step between two records, less the two largest, is this much below a standard deviation.
_NOISE = 1.3


@dataclass
class Scouting(Task, tag="scouting"):
    """One batch of scouts.

    Attributes:
        names: for each scout, those of the starts that it stands for.
        limit: the squared size beyond which one has run away, as it may if S has no bottom.
        history: the features that were recorded in this window.
    """

    walkers: Walkers = stored("walkers")
    names: list[list[str]] = stored("names")
    limit: float = stored("limit")
    steps: int = stored("steps", 0)
    history: list[Array] = stored("history", factory=list)

    doing = "scouting"

    def advance(self, found: Any, chance: float, generator: torch.Generator) -> list[Task]:
        self.walkers.explore(found.target, self.steps, chance, generator)
        self.steps += 1
        bounded = dot(self.walkers.points, self.walkers.points) < self.limit
        if not bounded.any() and not self.walkers.points.abs().max() < _OVERFLOWING:
            found.report.runaways += len(bounded)
            return []
        if bounded.any() and not bounded.all():
            found.report.runaways += int((~bounded).sum())
            self._keep(bounded.nonzero().squeeze(1).tolist())
        end = next(end for end in _WINDOW_ENDS if end >= self.steps)
        if self.steps == _WINDOW_ENDS[0]:
            found.begin_watching(self.walkers.points)
        if end == _WINDOW_ENDS[0] or self.steps % (end // 2 // _RECORDS):
            return [self]
        self.history.append(found.features(self.walkers.points))
        if self.steps < end or (groups := self._regrouped(found.features)) is None:
            return [self]
        found.report.flat |= found.unbounded and self._have_wandered_off(found.target)
        drift = self._statistics(found.features)[2]
        everyone = [(self._candidate(found.features, g), drift[g[0]] < _SETTLED) for g in groups]
        everyone.sort(key=lambda pair: pair[0].centre[0])
        found.take([each for each, settled in everyone if settled], [each for each, _ in everyone])
        return []

    def _have_wandered_off(self, target: Target) -> bool:
        """Whether most have grown far while S has stayed level, so that no well holds them."""
        x = self.walkers.points
        level = target.site.fast_energy(target.space.one_site(x)).abs() < RUNAWAY * x[0].numel()
        return bool((level & (dot(x, x) > self.limit / RUNAWAY)).double().mean() > 0.5)

    def _keep(self, scouts: list[int]) -> None:
        self.walkers, self.names = self.walkers.part(scouts), [self.names[k] for k in scouts]
        self.history = [row[scouts] for row in self.history]

    def _statistics(self, features: Features) -> tuple[Array, Array, Array]:
        """For each scout: the invariants' recent means, their noise, and how far they drift."""
        history = features.invariants(np.stack(self.history))
        # Without the largest steps, a change of vacuum adds little to the noise.
        noise = _NOISE * np.sort(np.abs(np.diff(history, axis=0)), axis=0)[:-2].mean(0)
        early, late = history[: _RECORDS // 2].mean(0), np.median(history[_RECORDS // 2 :], 0)
        drift = np.maximum(separation(early, late, noise), separation(history[-1], late, noise) / 2)
        return late, noise, np.where(noise.any(1), drift, np.inf)

    def _regrouped(self, features: Features) -> list[list[int]] | None:
        """The scouts of each vacuum, the steadiest first; or None if they must be watched on.

        Watching ends when all agree, or all have long been steady.
        """
        (centres, noise, drift), history = self._statistics(features), np.stack(self.history, 1)
        groups: list[list[int]] = []
        for scout in np.argsort(drift, kind="stable").tolist():
            for group in groups:
                steady = [k for k in (*group, scout) if drift[k] < _SETTLED] or group
                scale = np.sqrt(np.square(noise[steady]).mean(0))
                marks = features, history[group[0]], history[scout]
                if same_by_features(centres[scout], centres[group[0]], scale, marks=marks):
                    group.append(scout)
                    break
            else:
                groups.append([scout])
        settled = [group for group in groups if drift[group[0]] < _SETTLED]
        agreed = len(settled) == len(groups) and (len(groups) == 1 or self.steps > _WINDOW_ENDS[1])
        if agreed or self.steps == _WINDOW_ENDS[-1]:
            return [group for group in groups if drift[group[0]] < math.inf]
        for group in settled:
            group[1:] = sorted(group[1:], key=lambda scout: centres[scout, 0])  # keep the lowest S
            self.names[group[0]] += [name for k in group[_KEPT:] for name in self.names[k]]
            del group[_KEPT:]
        self.history = []
        self._keep([scout for group in groups for scout in group])
        return None

    def _candidate(self, features: Features, group: list[int]) -> Candidate:
        walkers, history, marked = self.walkers, np.stack(self.history), features.marked
        means, noise, drift = self._statistics(features)
        steady = [scout for scout in group if drift[scout] < _SETTLED] or group[:1]
        # Should the group hide a second vacuum of a somewhat higher S, leave that one out.
        ceiling = means[steady, 0].min() + DEEPER * noise[steady, 0].mean()
        ranked = sorted(steady, key=lambda scout: means[scout, 0])
        members = [scout for scout in ranked if means[scout, 0] <= ceiling][:_MEMBERS]
        first = history[:, members[0]]
        records = features.aligned(history[:, members], np.median(first, 0), spread(first))
        late, records = (r.reshape(-1, r.shape[-1]) for r in (records[_RECORDS // 2 :], records))
        centre, scale = late.mean(0), late.std(0)
        centre[marked], scale[marked] = np.median(records, 0)[marked], spread(records)[marked]
        floor = np.insert(noise[members].mean(0), marked.start, scale[marked])
        return Candidate(
            draws=walkers.points[members],
            centre=centre,
            scale=np.maximum(scale, floor),
            step_size=float(np.exp(np.log(walkers.tuner.size[members]).mean())),
            names=[name for scout in group for name in self.names[scout] if name],
            spectrum=centre[-walkers.points.shape[-1] :].tolist(),
            records=records,
            walled=bool(walkers.walled[members].mean() > _WALLED),
        )
