"""The vacua on a thermal circle that may be the heaviest, and their weights so far."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchmmc.saving import stored
from torchmmc.spaces.circle import Circle
from torchmmc.targets.target import Target
from torchmmc.vacua.circle.static_models import (
    StaticModel,
    StaticSpring,
    model_for,
    size_of,
)
from torchmmc.vacua.circle.weighing import Whereabouts, weight_of
from torchmmc.vacua.features import Features
from torchmmc.vacua.sameness import Regions
from torchmmc.vacua.sampled.candidate import Candidate
from torchmmc.vacua.sampled.scouted import Scouted
from torchmmc.vacua.search import Start
from torchmmc.vacua.vacua import Vacua
from torchmmc.vacua.weights import priority
from torchmmc.vacua.weights.bridge import Bridge
from torchmmc.vacua.weights.fermion_path import FermionPath
from torchmmc.vacua.weights.in_time import TimePath, static_parts
from torchmmc.vacua.weights.integration import Integration

_LEAKY = 0.5  # escapes in a step, with which a path gives only an upper bound
_DOUBTFUL = 0.9  # the least error of a path that may have ended in another vacuum's place
_SURE = 5.0  # errors, by which such a bound must lie below the heaviest vacuum


class Link(NamedTuple):
    """A bridge between the vacua at two places, with its `change` of log Z towards the far one."""

    near: int
    far: int
    bridge: Bridge
    change: float
    error: float


@dataclass
class Rivals(Scouted):
    """What is known of the vacua on a thermal circle.

    Attributes:
        models: the static ones. The first is that of the audit.
        rivals: the places in `vacua` of those that may be the heaviest.
        searched: how many vacua were known when the rivals were last chosen.
        static_steps: those of the searches of static models.
        bridges: each to a rival that its path cannot weigh, from one that has a weight.
        fermion_paths: those that add the fermions to the weights of the paths, which lack them.
        links: by a vacuum's place, the bridge that `note_weights` has weighed it by.
    """

    models: list[StaticModel] = stored("models", factory=list)
    rivals: list[int] = stored("rivals", factory=list)
    searched: int = stored("searched", 0)
    static_steps: int = stored("static_steps", 0)
    bridges: list[Bridge] = stored("bridges", factory=list)
    fermion_paths: list[FermionPath] = stored("fermion_paths", factory=list)

    def __post_init__(self) -> None:
        self.bosonic = self.target.with_fermions_to(0)
        self.space, self.report.static = cast(Circle, self.target.space), True
        self._at_rest = {0.0: self.target.site}
        self.links: dict[int, Link] = {}
        self._regions: dict[float, tuple[Vacua, Regions]] = {}

    @property
    def static(self) -> Vacua | None:
        """The vacua of the first model."""
        return self.models[0].vacua if self.models else None

    @property
    def weighs(self) -> bool:
        return self.request.absolute or len(self.rivals) > 1

    @cached_property
    def nearby(self) -> list[Start]:
        draws = (own[0] for _, vacua in self.request.carried for own in vacua.draws)
        return [
            Start(self.space.identity.new_tensor(x)) for x in draws if x.shape == self.space.shape
        ]

    def at_rest(self, model: StaticModel) -> Target:
        if model.spring not in self._at_rest:
            spring = StaticSpring(self.space.site, model.spring)
            self._at_rest[model.spring] = self.target.site.with_term(spring)
        return self._at_rest[model.spring]

    def model_of(self, index: int) -> StaticModel:
        return model_for(self.models, size_of(self.space, self.vacua[index].draws))

    def static_starts(self) -> list[Tensor]:
        """A start on the circle for each vacuum of the static model."""
        return list(static_parts(self.target, torch.stack([each.draws[0] for each in self.vacua])))

    def laid(self) -> list[tuple[int, Integration]]:
        """The rivals that have a path."""
        return [(k, nodes) for k in self.rivals if (nodes := self.vacua[k].integration)]

    def fermion_path(self, index: int) -> FermionPath | None:
        number = self.vacua[index].number
        return next((each for each in self.fermion_paths if each.number == number), None)

    def whereabouts(self, index: int, nodes: Integration) -> Whereabouts:
        model = self.model_of(index)
        static = model.vacua
        assert static
        if self._regions.get(model.spring, [None])[0] is not static:
            features = Features(self.at_rest(model), static.symmetry)
            self._regions[model.spring] = static, Regions(features, static.centres, static.scales)
        at_rest, places = self._regions[model.spring][1], cast(TimePath, nodes.path).nodes
        return Whereabouts(self.space, at_rest, self.regions(), index, places)

    def note_weights(self) -> None:
        """Set the rivals' weights from their paths, and then from the bridges between them."""
        for index, nodes in self.laid():  # it may lead to another model than its vacuum now has
            model = self.model_of(index)
            if not (cast(TimePath, nodes.path).spring == model.spring and model.vacua):
                self.vacua[index].weigh_afresh()
        for index in self.rivals:
            self.vacua[index].forget_weight()
        self._weigh_by_paths()
        self._weigh_by_bridges()

    def _weigh_by_bridges(self) -> None:
        """Each set of bridged vacua hangs from the one whose path has the least error."""
        self.links, vacua = {}, self.vacua
        edges = [Link(a, b, each, *each.estimate()) for a, b, each in self.bridged()]
        edges = [each for each in edges if math.isfinite(each.change)]
        if edges and not (self.request.absolute or any(vacua[k].steps for k in self.rivals)):
            first = vacua[edges[0].near]
            first.log_z, first.error, first.steps = 0.0, 0.0, priority.TRUSTED_STEPS
        weighed, placed = [k for k in self.rivals if vacua[k].steps], list[int]()
        for root in sorted(weighed, key=lambda k: vacua[k].error):
            placed += [root] * (root not in placed)
            while crossing := [e for e in edges if (e.near in placed) != (e.far in placed)]:
                link = min(crossing, key=lambda each: each.error)
                old, new, sign = (*link[:2], 1) if link.near in placed else (*link[1::-1], -1)
                vacua[new].log_z = vacua[old].log_z + sign * link.change
                vacua[new].error = math.hypot(vacua[old].error, link.error)
                vacua[new].steps, self.links[new] = link.bridge.measured_steps, link
                placed.append(new)
        if self.links and not self.request.absolute:
            joined = self.joined_to(hub := self.hub())
            shared = vacua[hub].error ** 2  # it is no error of the ratios within that set
            for k in self.rivals:
                vacua[k].error = abs(vacua[k].error ** 2 + shared * (1 - 2 * (k in joined))) ** 0.5

    def _weigh_by_paths(self) -> None:
        """Of two paths that end in one place, that with more nodes elsewhere has left its vacuum.

        It then gives only an upper bound, as a leaky one does. That will do for a light vacuum.
        Otherwise the first path is in doubt too, since it may be the one that has left.
        """
        taken, top = dict[tuple[float, int], Candidate](), -math.inf
        bounded: list[tuple[Candidate, list[Candidate]]] = []
        laid = [(index, nodes, self.whereabouts(index, nodes)) for index, nodes in self.laid()]
        for index, nodes, where in sorted(laid, key=lambda x: x[2].elsewhere(x[1].points)):
            vacuum, model, tag = self.vacua[index], self.model_of(index), self.models[0].mark
            names, ends = vacuum.names if model is self.models[0] else [], where.ends(nodes)
            merged = [int(name.removeprefix(tag)) for name in names if name.startswith(tag)]
            weight = weight_of(nodes, self.bosonic, cast(Vacua, model.vacua), ends, merged)
            if self.space.has_fermions:
                own = self.fermion_path(index)
                more, error = own.estimate() if own else (math.nan, math.nan)
                weight = weight[0] + more, math.hypot(weight[1], error)
            (vacuum.log_z, vacuum.error), vacuum.steps = weight, nodes.steps
            places = {(model.spring, end): vacuum for end in ends}
            before = [taken[place] for place in places if place in taken]
            if math.isnan(vacuum.log_z) or before or nodes.leak > _LEAKY:
                bounded.append((vacuum, before))
            else:
                taken, top = taken | places, max(top, vacuum.log_z)
        for vacuum, before in bounded:
            if not vacuum.log_z + _SURE * vacuum.error + priority.NEGLIGIBLE < top:
                vacuum.forget_weight()
                vacuum.error = math.nan
                for other in before:
                    other.error = max(other.error, _DOUBTFUL)

    def bridged(self) -> list[tuple[int, int, Bridge]]:
        """The bridges between rivals, with the places of their first and second vacuum."""
        places = {self.vacua[k].number: k for k in self.rivals}
        ends = [([places.get(n) for n in each.numbers], each) for each in self.bridges]
        return [(a, b, each) for (a, b), each in ends if a is not None and b is not None]

    def hub(self) -> int:
        """The vacuum from which the first of the `links` hangs."""
        new, link = next(iter(self.links.items()))
        return link.near + link.far - new

    def joined_to(self, index: int) -> set[int]:
        """A vacuum, and those whose weights hang from its own."""
        found = {index}
        for new, link in self.links.items():
            found |= {new} if link.near + link.far - new in found else set()
        return found

    def drop(self, index: int, heir: int) -> None:
        """Drop a candidate, whose starts then lead to its `heir`."""
        self.vacua[heir].names += self.vacua[index].names
        del self.vacua[index]
        self.rivals = [k - (k > index) for k in self.rivals if k != index]
        self.searched, self.report.unstable = self.searched - 1, self.report.unstable + 1
