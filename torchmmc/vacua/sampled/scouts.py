"""Scouts: short chains that sink from their starts into vacua, and are then watched and grouped.

They move by plain HMC, each with a step size of its own. So a vacuum is a region that HMC does
not leave, and nothing but its weight decides against it.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.cpu import kernel
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import System, Trajectory, hmc, jittered_step_sizes
from torchmmc.data import Array
from torchmmc.hermitian import dot, per_chain
from torchmmc.randomness import normal
from torchmmc.saving import stored
from torchmmc.targets.target import Target
from torchmmc.vacua.distances import separation
from torchmmc.vacua.features import Features
from torchmmc.vacua.regions import SAME, spread, told_apart
from torchmmc.vacua.sampled.candidate import Candidate

_WINDOW_ENDS = (16, 32, 64, 128)  # the first window is for sinking
_RECORDS = 16  # of the features, in each later window
# Of scouts that look alike, those whose S is lower by this many standard deviations stand for all.
DEEPER = 2.5
_SETTLED = 3.0
_KEPT = 2  # settled scouts of one vacuum that go on
RUNAWAY = 1e4
_AT_A_WALL = 0.55  # the quality of a trajectory that ends beyond one, where the aim is 0.7
_WALLED = 0.15  # a share of such trajectories


@dataclass
class Scouts:
    """
    Attributes:
        origins: for each scout, the numbers of the starts that it stands for.
        limits: the squared sizes beyond which a scout has run away.
        walled: the share of recent trajectories that ended beyond a wall.
        knots: those of the mass that they all share.
        runaways: how many did, which an action that is unbounded below lets them.
        groups: after the last window, the scouts of each vacuum, its leader first.
    """

    position: Tensor = stored("position")
    sizes: Tensor = stored("sizes")
    limits: Tensor = stored("limits")
    walled: Tensor = stored("walled")
    origins: list[list[int]] = stored("origins")
    knots: Array = stored("knots")
    steps: int = stored("steps", 0)
    runaways: int = stored("runaways", 0)
    history: list[Array] = stored("looks", factory=list)
    groups: list[list[int]] | None = stored("groups", None)

    @classmethod
    def sent(
        cls, target: Target, accelerated: bool, starts: Tensor, generator: torch.Generator
    ) -> Self:
        """Starts at which the action is not finite are left out; one at least must remain."""
        size = starts.flatten(1).square().mean(1).sqrt()
        size = torch.where(size > 0, size, size.max())
        shaken = starts + 1e-3 * per_chain(size, starts) * normal(generator, starts.shape)
        starts = torch.where(
            per_chain(target.fast_energy(shaken).isfinite(), starts), shaken, starts
        )
        usable = target.fast_energy(starts).isfinite().nonzero().squeeze(1)
        starts = starts[usable]
        typical = starts[target.fast_energy(starts).argsort(stable=True)[: len(starts) // 2 + 1]]
        knots = target.mass_knots(typical) if accelerated else np.zeros((2, 0))
        limits = RUNAWAY**2 * dot(starts, starts).clamp(min=1).max().expand(len(starts))
        origins = [[index] for index in usable.tolist()]
        scouts = cls(starts, torch.ones_like(limits), limits.clone(), 0 * limits, origins, knots)
        scouts._find_step_sizes(target, target.mass(knots), generator)
        return scouts

    def _try(
        self, target: Target, mass: Mass, steps: int, generator: torch.Generator
    ) -> Trajectory:
        rule = mass, INTEGRATORS["omelyan"], kernel(target.compiled, mass)
        system = System(target.fast_energy, target.gradient, *rule)
        sizes = jittered_step_sizes(self.sizes, len(self.sizes), generator)
        return hmc(
            system, self.position, target.fast_energy(self.position), sizes, steps, generator
        )

    def _find_step_sizes(self, target: Target, mass: Mass, generator: torch.Generator) -> None:
        """By bisection of the logarithm, between 1e-9 and 1e9."""
        for span in 1e9 ** (0.5 ** np.arange(1, 8)):
            good = self._try(target, mass, 1, generator).energy_error.abs() < 0.5
            self.sizes = self.sizes * torch.where(good, span, 1 / span)
        self.sizes = self.sizes / 2

    @property
    def sunk(self) -> bool:
        return self.steps >= _WINDOW_ENDS[0]

    def step(self, target: Target, mass: Mass, chance: float, generator: torch.Generator) -> None:
        """The first trajectories are short, or they would throw a start over its barriers."""
        width = (dot(self.position, mass.times(self.position)) / self.position[0].numel()).sqrt()
        steps = min(float((width / self.sizes).median()), 1 + self.steps / 2, 12)
        before = target.fast_energy(self.position)
        trajectory = self._try(target, mass, math.ceil(max(steps, 2) * (0.5 + chance)), generator)
        # A scout that falls by more than any fluctuation need not keep H so well.
        fall = before - trajectory.energy - 4 * self.position[0].numel() ** 0.5
        error = trajectory.energy_error.abs()
        sinking = error < 0.05 * fall
        moved = per_chain(trajectory.outcome.accepted | sinking, self.position)
        self.position = torch.where(moved, trajectory.outcome.proposed, self.position)
        quality = torch.where(sinking, 1.0, (-error).exp().nan_to_num(nan=0.0))
        # Beside a wall, half of all trajectories end beyond it, however short their steps.
        stopped = ~(trajectory.energy.isfinite() | trajectory.diverged)
        quality, self.walled = (
            quality.where(~stopped, _AT_A_WALL),
            self.walled.lerp(stopped.double(), 0.05),
        )
        gain = 1.5 if self.steps < _WINDOW_ENDS[0] else 0.3
        self.sizes = self.sizes * (gain * (quality - 0.7)).exp()
        self.steps += 1
        self._drop_runaways()

    def _drop_runaways(self) -> None:
        bounded = dot(self.position, self.position) < self.limits
        if bounded.any() and not bounded.all():
            self.runaways += int((~bounded).sum())
            self._keep(bounded.nonzero().squeeze(1).tolist())

    def watch(self, features: Features) -> None:
        """After each step."""
        end = next(end for end in _WINDOW_ENDS if end >= self.steps)
        if end > _WINDOW_ENDS[0] and self.steps % (end // 2 // _RECORDS) == 0:
            self.history.append(features(self.position).cpu().numpy())
            if self.steps == end:
                self._regroup(features, last=end == _WINDOW_ENDS[-1])

    def _statistics(self, features: Features) -> tuple[Array, Array, Array]:
        """For each scout: the invariants' recent means, their noise, and how far they drift."""
        history = features.invariants(np.stack(self.history))
        # From the steps between records, less the largest, so that a change of vacuum adds little.
        moves = np.sort(np.abs(np.diff(history, axis=0)), axis=0)[:-2]
        noise = 1.3 * moves.mean(0)
        early, late = history[: _RECORDS // 2].mean(0), np.median(history[_RECORDS // 2 :], 0)
        drift = np.maximum(separation(early, late, noise), separation(history[-1], late, noise) / 2)
        return late, noise, np.where(noise.any(1), drift, np.inf)

    def _regroup(self, features: Features, last: bool) -> None:
        """The steadiest scouts lead. Watching ends when all agree, or all have long been steady."""
        (centres, noise, drift), history = self._statistics(features), np.stack(self.history, 1)
        groups: list[list[int]] = []
        for scout in np.argsort(drift, kind="stable").tolist():
            for group in groups:
                steady = [k for k in (*group, scout) if drift[k] < _SETTLED] or group
                scale = np.sqrt(np.square(noise[steady]).mean(0))
                alike = separation(centres[scout], centres[group[0]], scale) < SAME
                if alike and not told_apart(features, history[group[0]], history[scout]):
                    group.append(scout)
                    break
            else:
                groups.append([scout])
        settled = [group for group in groups if drift[group[0]] < _SETTLED]
        if last or (len(settled) == len(groups) and (len(groups) == 1 or self.steps > 32)):
            self.groups = [group for group in groups if drift[group[0]] < math.inf]
            return
        for group in settled:
            group[1:] = sorted(group[1:], key=lambda scout: centres[scout, 0])  # keep the lowest S
            self.origins[group[0]] += [start for k in group[_KEPT:] for start in self.origins[k]]
            del group[_KEPT:]
        self.history = []
        self._keep([scout for group in groups for scout in group])

    def _keep(self, scouts: list[int]) -> None:
        self.position, self.sizes = self.position[scouts], self.sizes[scouts]
        self.limits, self.origins = self.limits[scouts], [self.origins[k] for k in scouts]
        self.walled, self.history = self.walled[scouts], [row[scouts] for row in self.history]

    def candidates(self, features: Features, names: list[str], settled: bool) -> list[Candidate]:
        """One for each group, or each `settled` one. `names` are those of the first starts."""
        assert self.groups is not None
        history, found = np.stack(self.history), []
        means, noise, drift = self._statistics(features)
        for group in (g for g in self.groups if drift[g[0]] < _SETTLED or not settled):
            steady = [scout for scout in group if drift[scout] < _SETTLED] or group[:1]
            # Should the group hide a second vacuum of a somewhat higher S, leave that one out.
            ceiling = means[steady, 0].min() + DEEPER * noise[steady, 0].mean()
            ranked = sorted(steady, key=lambda scout: means[scout, 0])
            members = [scout for scout in ranked if means[scout, 0] <= ceiling][:4]
            first = history[:, members[0]]
            records = features.aligned(history[:, members], np.median(first, 0), spread(first))
            late, records = (
                r.reshape(-1, r.shape[-1]) for r in (records[_RECORDS // 2 :], records)
            )
            centre, scale = late.mean(0), late.std(0)
            centre[features.marked] = np.median(records, 0)[features.marked]
            scale[features.marked] = spread(records)[features.marked]
            floor = np.insert(noise[members].mean(0), features.marked.start, scale[features.marked])
            size = float(self.sizes[members].log().mean().exp())
            own = [names[k] for scout in group for k in self.origins[scout] if k < len(names)]
            spectrum = centre[-self.position.shape[-1] :].tolist()
            seen = centre, np.maximum(scale, floor), size, own, spectrum, records
            walled = bool(self.walled[members].mean() > _WALLED)
            found.append(Candidate(self.position[members], *seen, walled))
        return sorted(found, key=lambda candidate: candidate.centre[0])
