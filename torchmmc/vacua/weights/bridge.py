"""The ratio of two vacua's weights on a thermal circle, from walkers that pass between them.

It needs no static model, so it serves a confined and a deconfined phase. A *place* q runs from 0 in
one vacuum to 1 in the other. The walkers sample exp(−S + W(q)), where W levels the barrier. Each
move is reversible, and is followed by an accept test for W alone. W is learned from where those
moves would have led, and is then fixed. A poor W or q costs crossings, and biases nothing.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from torchmmc.backends.metropolis import Outcome, metropolis
from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.saving import stored
from torchmmc.vacua.sameness import Regions
from torchmmc.vacua.walkers import CircleWalkers

_WALKERS, _ENTRIES = (16, 64), 2**16  # at least and at most; small ones cost little more
_LONGEST = 50.0  # widths of the vacua; no walker would cross a longer bridge
_KNOTS_PER_WIDTH, _KNOTS = 1.5, (6, 60)
_INTERVAL = 8  # steps between two fits of W
_MEMORY = 3  # the share of all steps, inverted, over which moves count for that fit
_PATIENCE = 1000, 5000  # steps, without and with crossings each way, before it is given up
_PATIENCE_WITH_FERMIONS, _DESERTED = 240, 0.15  # steps, and the share still at the far end
_SCALES = 1, 1, 0.5, 0.2  # of the steps; only short ones can climb a steep barrier
_STEEP = 1.5  # the change of W from knot to knot, from which they are needed
_MASS_GAIN, _RIDGE = 0.1, 0.5
_ARRIVED = 0.05  # the distance from an end, within which a walker has crossed


@dataclass
class Bridge:
    """Walkers between two candidates, which have these `numbers`.

    Attributes:
        axis, offset: q = features · axis − offset.
        bias: W at knots that are even in q. Beyond the ends it is level.
        moves: (knots, knots), how often a move led from one to the other, before the test for W.
        sides: for each walker, the end that it last reached.
        crossings, sums: (walkers, 2), its arrivals at either end, and its weight in either vacuum.
        fixed: the step from which W was fixed and the sums were taken, or 0.
    """

    numbers: list[int] = stored("numbers")
    axis: Array = stored("axis")
    offset: float = stored("offset")
    walkers: CircleWalkers = stored("walkers")
    bias: Array = stored("bias")
    moves: Array = stored("moves")
    sides: Array = stored("sides")
    crossings: Array = stored("crossings")
    sums: Array = stored("sums")
    steps: int = stored("steps", 0)
    fixed: int = stored("fixed", 0)

    @staticmethod
    def direction(records: list[Array]) -> tuple[Array, float]:
        """Fisher's discriminant of two vacua's records, and their distance along it in widths."""
        centres = np.array([each.mean(0) for each in records])
        noise = np.concatenate([each - each.mean(0) for each in records])
        scale = noise.std(0) + 1e-9 * np.abs(centres).max(0) + 1e-100
        noise, way = noise / scale, (centres[1] - centres[0]) / scale
        covariance = noise.T @ noise / len(noise)
        axis = np.linalg.solve(covariance + _RIDGE * np.eye(len(way)), way)
        axis /= axis @ way
        return axis / scale, 1 / (float((noise @ axis).std()) + 1e-100)

    @classmethod
    def can_join(cls, records: list[Array]) -> bool:
        return cls.direction(records)[1] < _LONGEST

    @classmethod
    def between(
        cls,
        numbers: list[int],
        records: list[Array],
        ends: list[Chains],
        generator: torch.Generator,
    ) -> Self:
        """A bridge whose walkers begin at the draws of both vacua."""
        (axis, length), draws = cls.direction(records), [each.points() for each in ends]
        count = int(np.clip(_ENTRIES // draws[0][0].numel(), *_WALKERS)) // 2
        points = torch.cat([x[np.arange(count) % len(x)] for x in draws])
        walkers = CircleWalkers.at(Chains(ends[0].target, points), generator)
        knots, zeros = int(np.clip(_KNOTS_PER_WIDTH * length, *_KNOTS)), np.zeros((2 * count, 2))
        own = np.zeros(knots), np.zeros((knots, knots)), np.repeat([0.0, 1.0], count)
        return cls(numbers, axis, float(records[0].mean(0) @ axis), walkers, *own, zeros, 0 * zeros)

    @property
    def is_pending(self) -> bool:
        """Whether it has no estimate yet, but may soon get one."""
        patience = _PATIENCE[bool(self.fixed or self.crossings.sum(0).all())]
        return self.steps < patience and not self.is_deserted and math.isnan(self.estimate()[0])

    @property
    def is_deserted(self) -> bool:
        """Whether walkers with fermions, whose steps are dear, have left the far end for good."""
        left = self.sides.mean() < _DESERTED and not (self.fixed or self.crossings[:, 1].any())
        return bool(self.walkers.fermions and self.steps >= _PATIENCE_WITH_FERMIONS and left)

    @property
    def measured_steps(self) -> int:
        return self.steps - self.fixed if self.fixed else 0

    def _places(self, features: Array) -> Array:
        """q, in units of the knots."""
        return np.nan_to_num(features @ self.axis - self.offset).clip(0, 1) * (len(self.bias) - 1)

    def _bias_at(self, places: Array) -> Array:
        return np.interp(places, np.arange(len(self.bias)), self.bias)

    def step(
        self,
        chains: Chains,
        regions: Regions,
        labels: list[int],
        chance: float,
        generator: torch.Generator,
    ) -> None:
        """Step chains that are at the walkers' points. They may enter no third vacuum."""
        seen, others = regions.features.begun(chains).cpu().numpy(), range(len(regions.centres))
        barred = [k for k in others if k not in labels]

        def tested(after: Chains) -> Outcome:
            new = regions.features.begun(after).cpu().numpy()
            old, places = self._places(seen), self._places(new)
            allowed = ~np.isin(regions.label(new), barred) if barred else np.full(len(new), True)
            steps = np.rint([old, np.where(allowed, places, old)]).astype(int)
            np.add.at(self.moves, tuple(steps), 1)
            gain = np.where(allowed, self._bias_at(places) - self._bias_at(old), -np.inf)
            x, energy = after.state.coordinates, after.state.energy
            outcome = metropolis("bias", x, x, energy.new_tensor(gain), energy, generator)
            np.copyto(seen, new, where=outcome.accepted.cpu().numpy()[:, None])
            return outcome

        steep = np.abs(np.diff(self.bias)).max() > _STEEP
        scale = _SCALES[int(1024 * chance) % len(_SCALES)] if steep else 1
        gain = _MASS_GAIN * (scale == 1 and not self.fixed)
        self.walkers.tested_step(chains, tested, scale, gain, chance, generator)
        self.steps += 1
        self._count(self._places(seen), regions.label(seen)[:, None] == labels)
        if not self.fixed and self.steps % _INTERVAL == 0:
            self._learn()

    def _count(self, places: Array, inside: Array) -> None:
        """Note the arrivals and the weights. A draw in no vacuum counts for the nearer."""
        q = places / (len(self.bias) - 1)
        sides = np.where(q < _ARRIVED, 0, np.where(q > 1 - _ARRIVED, 1, self.sides))
        self.crossings += (sides != self.sides)[:, None] & (sides[:, None] == [0, 1])
        inside = np.where(inside.any(1, keepdims=True), inside, q.round()[:, None] == [0, 1])
        # Each side has a unit of its own, since their weights may be far apart.
        logs = self.bias[[0, -1]] - self._bias_at(places)[:, None]
        self.sums += np.exp(np.where(inside, logs, -np.inf))
        self.sides = sides

    def _learn(self) -> None:
        """Fit W to the moves by detailed balance, and fix it once enough walkers have crossed."""
        moves = self.moves
        both = moves * moves.T / (moves + moves.T + 1e-9)
        logs = np.log(moves + 1e-9) - np.log(moves.sum(1, keepdims=True) + 1e-9)
        # Where no moves join two knots, W stays level.
        links = both + 1e-4 * (np.eye(len(both), k=1) + np.eye(len(both), k=-1))
        laplacian = np.diag(links.sum(1)) - links
        self.bias = np.linalg.lstsq(laplacian, (both * (logs - logs.T)).sum(1), rcond=None)[0]
        self.moves = moves * max(1 - _MEMORY * _INTERVAL / self.steps, 0.5)
        if 4 * self.crossings.sum() >= len(self.sides) and self.crossings.sum(0).min() > 1:
            self.fixed = self.steps
            self.crossings, self.sums = 0 * self.crossings, 0 * self.sums
            self.walkers.share_tuning()

    def estimate(self) -> tuple[float, float]:
        """The second vacuum's log Z less the first's; NaN until there are enough crossings.

        The ratio of the arrivals corrects for what is left of the walkers' first places. The
        walkers are independent, so a jackknife over them gives the error.
        """
        count, parts = len(self.sides), np.stack([self.sums, self.crossings])
        others = parts.sum(1, keepdims=True) - parts
        if not (self.fixed and 2 * self.crossings.sum() >= count and (others > 0).all()):
            return math.nan, math.nan
        values = np.log(others[..., 1] / others[..., 0]).sum(0) + self.bias[0] - self.bias[-1]
        return float(values.mean()), float(values.std() * math.sqrt(count - 1))
