"""Weighing a candidate, which also shows whether it is a vacuum of its own.

While its tether is tuned, a candidate's nodes may go to its copies, and its region follows them.
Copies that they spread over are one vacuum with it. Then the region is fixed.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.data import Array
from torchmmc.hermitian import per_chain
from torchmmc.saving import stored
from torchmmc.vacua.sameness import SAME, Regions, same_by_features, spread
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.sampled.symmetries import groups
from torchmmc.vacua.search import Start, Task
from torchmmc.vacua.vacua import UNKNOWN
from torchmmc.vacua.weights import priority
from torchmmc.vacua.weights.coordinates import Coordinates, EigenvalueCoordinates, MatrixCoordinates
from torchmmc.vacua.weights.integration import Integration
from torchmmc.vacua.weights.tether import Tether

_UNSTABLE = 0.2, 0.5  # the leak at which a vacuum is none, and one that matters
_LEAKY = 0.05  # a vacuum with this leak may gain room when another is removed
_EDGE = 2.0  # stiff nodes that escape so many times as often as free ones are tied at the edge
_MOST_ANCHORS = 4  # after so many, the edge is taken to be near wherever the nodes are tied
_SUNK = 2.0  # thermal fluctuations of S, by which the nodes may lie below their anchor
_COPY = 2.0  # standard deviations, by which the invariants of two copies may seem to differ
_INTERVAL = 4  # steps between two draws
_MOST_DRAWS, _MOST_FOLLOWED = 8, 4  # that a candidate keeps, and that are scouted if it is unstable
_MEMORY = 0.7  # the weight of the old centre and scale, when the free nodes give new ones
_OVERRUN = 500  # steps beyond the limit in which a weighing may still begin again


@dataclass
class Weighing(Task, tag="weighing"):
    """One round of weighing for the candidate of this `number`."""

    number: int = stored("number")

    doing = "weighing"

    def advance(self, found: Any, chance: float, generator: torch.Generator) -> list[Task]:
        vacuum = next(each for each in found.vacua if each.number == self.number)
        if not (vacuum.integration and "own" in vars(self)):
            self.own = _Weighed(found, vacuum)
        going = self.own.step(chance, generator)
        # Its copies may have joined it; or it keeps sinking, and is tied anew each time.
        late = not vacuum.integration and found.report.steps > found.request.limit + _OVERRUN
        return [self] if going and found.needs_weights and not late else []


class _Weighed:
    """A candidate with the coordinates in which it is weighed.

    It depends only on the tether's anchor, so resuming may make it anew.
    """

    def __init__(self, found: Any, vacuum: Candidate) -> None:
        self.found, self.features, self.vacuum = found, found.features, vacuum
        target, draw = found.target, vacuum.draws[0]
        if EigenvalueCoordinates.suits(target, draw):
            typical = draw.new_tensor(vacuum.spectrum)
            self.coordinates: Coordinates = EigenvalueCoordinates(
                target, typical, self.features.mirrored
            )
        else:
            if not vacuum.integration:
                vacuum.trace_mass = target.masses.of_traces(vacuum.draws)
            symmetries = groups(target, found.symmetry)
            self.coordinates = MatrixCoordinates(
                target, found.request.accelerated, *symmetries, draw, vacuum.trace_mass
            )

    def step(self, chance: float, generator: torch.Generator) -> bool:
        """Make one step, and return whether the round goes on."""
        vacuum, coordinates = self.vacuum, self.coordinates
        nodes = vacuum.integration = vacuum.integration or self._tied(generator)
        tether, tuning = cast(Tether, nodes.path), nodes.steps < Tether.tuning_steps
        ends = nodes.step(coordinates, lambda x: ~self._inside(x, tuning), chance, generator)
        if nodes.steps % _INTERVAL:
            return True
        matrices, factors = coordinates.matrices(nodes.points, generator)
        tether.note(factors)
        vacuum.draws = torch.cat([vacuum.draws[:1], matrices[tether.free]])[:_MOST_DRAWS]
        if tuning:
            self._follow(matrices[tether.free], nodes)
        elif self._leave_the_edge(matrices, nodes):
            return True
        if not priority.ends_round(nodes.steps):
            return True
        (vacuum.log_z, vacuum.error), vacuum.steps = nodes.estimate(coordinates), nodes.steps
        if self._is_unstable(nodes.leak):
            vacuum.forget_weight()
            self._give_up(coordinates.matrices(ends, generator)[0])
        return False

    def _is_unstable(self, leak: float) -> bool:
        """A short-lived vacuum is kept if it could move a mean, since chains seldom enter it."""
        weighed = [each for each in self.found.vacua if each.steps]
        matters = self.found.matters()[self.found.vacua.index(self.vacuum)] and len(weighed) > 1
        return leak > _UNSTABLE[bool(matters)] and not self._alone

    def _tied(self, generator: torch.Generator) -> Integration:
        self.found.target.compilation.confirm(self.vacuum.draws, forces=True)
        anchor = self.coordinates.of_draw(self.vacuum.draws[0], self.features)
        return Tether.tied(self.coordinates, anchor, generator)

    @property
    def _alone(self) -> bool:
        """Whether this is the last vacuum, which has nowhere to leak to and gets all room."""
        return bool(len(self.found.vacua) == 1 and self.found.report.unstable)

    def _others_like_it(self) -> list[Candidate]:
        others = (other for other in self.found.vacua if other is not self.vacuum)
        return [each for each in others if self.vacuum.is_like(each, self.features, by_marks=False)]

    def _inside(self, points: Tensor, or_in_copies: bool) -> Tensor:
        found, packed = self.found, self.coordinates.packed(points)
        own = [self.vacuum, *(self._others_like_it() if or_in_copies else ())]
        numbers = [k for k, each in enumerate(found.vacua) if each in own]
        inside = np.isin(found.regions().of(packed, by_marks=False), numbers) | self._alone
        return cast(
            Tensor, torch.as_tensor(inside, device=points.device) & found.ground.inside(packed)
        )

    def _follow(self, free: Tensor, nodes: Integration) -> None:
        """Move the vacuum's region to its free nodes, which know it better than scouts."""
        vacuum, features, copies = self.vacuum, self.features, self._others_like_it()
        seen, marked = features(free), features.marked
        # A few nodes may have crossed a barrier, which does not make two wells one.
        jumped = self._are_at(copies, seen)
        drained = jumped.sum() > len(seen) / 2
        if not drained:
            seen, free = seen[~jumped], free[(~jumped).tolist()]
        seen = features.aligned(seen, vacuum.centre, vacuum.scale)
        if len(seen) > 4:
            centre = _MEMORY * vacuum.centre + (1 - _MEMORY) * seen.mean(0)
            scale = np.sqrt(
                _MEMORY * vacuum.scale**2 + (1 - _MEMORY) * np.square(seen - centre).mean(0)
            )
            centre[marked] = np.median(seen, 0)[marked]
            scale[marked] = np.hypot(vacuum.scale, spread(seen))[marked] / math.sqrt(2)
            vacuum.centre, vacuum.scale, vacuum.records = centre, scale, seen
        if nodes.steps == Tether.tuning_steps:
            joined = [each for each in copies if self._covers(seen, each)]
            vacuum.names += [name for each in joined for name in each.names]
            vacuum.audits = min(each.audits for each in (vacuum, *joined))
            self._remove(joined)
            outside = per_chain(~self._inside(nodes.points, False), nodes.points)
            nodes.points = cast(Tether, nodes.path).anchor.where(outside, nodes.points)
            if drained and joined:  # or the weight would be that of the well that they have left
                vacuum.anchor_at(self._typical(free[jumped.tolist()]))
            else:
                self._lower_anchor([free, *(each.draws for each in joined)])

    def _are_at(self, copies: list[Candidate], seen: Array) -> NDArray[np.bool_]:
        """Which nodes, by their features, are where the scouts of one of these copies were."""
        regions = Regions(self.features, *columns([self.vacuum, *copies], "centre", "scale"))
        return regions.label(seen, reach=SAME) > 0

    def _covers(self, seen: Array, copy: Candidate) -> bool:
        """Whether nodes with these features stand for a copy too.

        Halfway between two vacua they spread widely, and so are like both. But a copy has the
        same invariants.
        """
        one, other, scale = map(
            self.features.invariants, (np.median(seen, 0), copy.centre, copy.scale)
        )
        return same_by_features(one, other, scale, _COPY, (self.features, seen, copy.records))

    def _remove(self, gone: list[Candidate]) -> None:
        self.found.vacua = [each for each in self.found.vacua if each not in gone]
        for other in self.found.vacua:
            if other is not self.vacuum and other.integration and other.integration.leak > _LEAKY:
                other.weigh_afresh()

    def _lower_anchor(self, groups: list[Tensor]) -> None:
        """If the nodes have sunk from their anchor, tie them again at a typical draw down there.

        Otherwise the integrand would jump between two nodes, and its integral be far off.
        """
        vacuum, energy = self.vacuum, self.found.target.fast_energy
        middles = torch.stack([self._typical(x) for x in groups if len(x)])
        lowest, index = energy(middles).min(0)
        if energy(vacuum.draws[:1]) > lowest + _SUNK * math.sqrt(middles[0].numel() / 2):
            vacuum.anchor_at(middles[index])

    def _leave_the_edge(self, matrices: Tensor, nodes: Integration) -> bool:
        """If the anchor lies at the region's edge or beyond, tie the nodes again further in.

        The stiff nodes would hardly move there, and the integral would be far off.
        """
        tether = cast(Tether, nodes.path)
        stuck = float(nodes.escapes[tether.stiffness > tether.stiff].mean()) / nodes.steps
        if stuck <= max(_EDGE * nodes.leak, _LEAKY) or self.vacuum.anchors >= _MOST_ANCHORS:
            return False
        if not len(inside := matrices[tether.free & self._inside(nodes.points, False)]):
            return False
        self.vacuum.anchor_at(self._typical(inside))
        return True

    def _typical(self, draws: Tensor) -> Tensor:
        return draws[self.found.target.fast_energy(draws).median(0).indices]

    def _give_up(self, ends: Tensor) -> None:
        """Drop an unstable vacuum. Scouts follow its nodes if they went far."""
        found = self.found
        found.report.unstable += 1
        lost = itertools.compress(ends, found.regions().of(ends, by_marks=False) == UNKNOWN)
        found.waiting += map(Start, list(lost)[:_MOST_FOLLOWED])
        self.vacuum.integration = None
        if len(found.vacua) > 1:
            self._remove([self.vacuum])
