"""The search on a thermal circle.

Scouts find vacua. Then the static model, whose action is V/T, gets the search of any action, with
its audit. Its vacua are further starts, and its weights are where the paths of the true ones begin.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.errors import InputError
from torchmmc.hermitian import pack
from torchmmc.saving import stored
from torchmmc.spaces.circle import Circle
from torchmmc.targets.target import Target
from torchmmc.targets.validation import offered_starts
from torchmmc.vacua.barriers import NO_WELL, far_out
from torchmmc.vacua.circle.static_models import (
    StaticModel,
    StaticSpring,
    least_spring,
    model_for,
    size_of,
)
from torchmmc.vacua.circle.weighing import Whereabouts, possible_gains, weight_of
from torchmmc.vacua.features import Features, FeaturesInTime
from torchmmc.vacua.report import FOUND_MORE, PASSED, SKIPPED, Report
from torchmmc.vacua.sameness import Regions
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.sampled.carried import MARK
from torchmmc.vacua.sampled.findings import SampledFindings
from torchmmc.vacua.sampled.result import result
from torchmmc.vacua.sampled.scouted import MOST_REOPENINGS, Scouted
from torchmmc.vacua.sampled.starts import Starts
from torchmmc.vacua.search import Request, Search, Start, Task
from torchmmc.vacua.vacua import Vacua
from torchmmc.vacua.walkers import CircleWalkers, Walkers
from torchmmc.vacua.weights import priority
from torchmmc.vacua.weights.in_time import Course, TimePath, static_parts
from torchmmc.vacua.weights.integration import Integration

_MOST_ROUNDS = 3  # of the search of the first static model
_MOST_MODELS = 3  # static ones; each needs a whole search
_MOST_ENTRIES, _LEAST_STARTS = 2**22, 4  # of the scattered starts together
_LEAKY = 0.5  # escapes in a step, with which a path gives only an upper bound
_SURE = 5.0  # errors, by which such a bound must lie below the heaviest vacuum
_GAIN_SAFETY = 1.5  # times its possible gain, within which a vacuum is a rival
_NOTICEABLE = priority.NOTICEABLE / 10  # a bare share: it is not scaled by the vacuum's distance


@dataclass
class CircleFindings(Scouted):
    """What is known of the vacua on a thermal circle.

    Each static search has a budget of its own.

    Attributes:
        models: the static ones. The first is that of the audit.
        rivals: the places in `vacua` of those that may be the heaviest.
        searched: how many vacua were known when the rivals were last chosen.
        static_steps: those of the searches of static models.
    """

    models: list[StaticModel] = stored("models", factory=list)
    rivals: list[int] = stored("rivals", factory=list)
    searched: int = stored("searched", 0)
    static_steps: int = stored("static_steps", 0)

    def __post_init__(self) -> None:
        self.space, self.report.static = cast(Circle, self.target.space), True
        self._at_rest = {0.0: self.target.site}
        self._regions: dict[float, tuple[Vacua, Regions]] = {}

    @cached_property
    def features(self) -> Features:
        return FeaturesInTime(self.target)

    @property
    def most_steps(self) -> int:
        return 2 * self.request.limit

    @property
    def own_steps(self) -> int:
        return self.report.steps - self.static_steps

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

    def first_tasks(self) -> list[Task]:
        offered_starts(self.target)  # bad ones are refused before a run is recorded
        return [FirstScoutsInTime(), Rivalry()]

    def take_up(self, vacua: Vacua) -> list[Task]:
        return [*super().take_up(vacua), Rivalry()]

    def tasks_for(self, strays: Tensor) -> list[Task]:
        if self.spent or self.report.reopened == MOST_REOPENINGS:
            return []
        self.report.reopened += 1
        self.waiting += map(Start, strays)
        return [Rivalry()]

    def walkers_at(self, points: Tensor, generator: torch.Generator) -> Walkers:
        return CircleWalkers.at(Chains(self.target, points), generator)

    def take(self, settled: list[Candidate], everyone: list[Candidate]) -> None:
        """Enter the vacua of scouts.

        Where V has no bottom, a scout that has not settled may be on its way out.
        """
        for each in settled if self.report.unbounded else self.without_drifters(settled, everyone):
            self.enter(each)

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
        """Set the vacua's weights from their paths.

        Of two paths that end in one place, that with more nodes elsewhere has left its vacuum. It
        then gives only an upper bound, as a leaky one does. That will do for a light vacuum.
        """
        for index, nodes in self.laid():  # it may lead to another model than its vacuum now has
            model = self.model_of(index)
            if not (cast(TimePath, nodes.path).spring == model.spring and model.vacua):
                self.vacua[index].weigh_afresh()
        taken, bounded, top = set[tuple[float, int]](), list[Candidate](), -math.inf
        laid = [(index, nodes, self.whereabouts(index, nodes)) for index, nodes in self.laid()]
        for index, nodes, where in sorted(laid, key=lambda x: x[2].elsewhere(x[1].points)):
            vacuum, model, tag = self.vacua[index], self.model_of(index), f"{MARK}{self.audits}."
            names, ends = vacuum.names if model is self.models[0] else [], where.ends(nodes)
            merged = [int(name.removeprefix(tag)) for name in names if name.startswith(tag)]
            weight = weight_of(nodes, self.target, cast(Vacua, model.vacua), ends, merged)
            (vacuum.log_z, vacuum.error), vacuum.steps = weight, nodes.steps
            places = {(model.spring, end) for end in ends}
            if math.isnan(vacuum.log_z) or taken & places or nodes.leak > _LEAKY:
                bounded.append(vacuum)
            else:
                taken, top = taken | places, max(top, vacuum.log_z)
        for vacuum in bounded:
            if not vacuum.log_z + _SURE * vacuum.error + priority.NEGLIGIBLE < top:
                vacuum.forget_weight()
                vacuum.error = math.nan

    def drop(self, index: int, heir: int) -> None:
        """Drop a candidate, whose starts then lead to its `heir`."""
        self.vacua[heir].names += self.vacua[index].names
        del self.vacua[index]
        self.rivals = [k - (k > index) for k in self.rivals if k != index]
        self.searched, self.report.unstable = self.searched - 1, self.report.unstable + 1

    def neediest_rival(self) -> int | None:
        """The rival whose path to go on with. Only its own noise can fall by that."""
        rivals = [self.vacua[k] for k in self.rivals]
        log_z, errors = columns(rivals, "log_z", "error")
        if np.isnan(log_z).all():
            return None
        matters = priority.largest_shares(log_z, errors) > _NOTICEABLE
        if matters.sum() < 2 and not self.request.absolute:
            return None
        paths = [each.integration for each in rivals]
        noise = np.array([path.estimate(self.target)[1] if path else 0 for path in paths]) * 2**0.5
        # The slopes are skewed, so a short path that has a small error may also have a bias.
        steps = np.array([path.steps if path else 1 for path in paths]) / 2
        place = self.neediest(rivals, noise, steps, matters)
        return None if place is None else self.rivals[place]

    def result(self) -> Vacua | None:
        """The vacua. Those that are no rivals get the weight of their energy."""
        if not self.vacua:
            if self.report.unbounded:
                raise InputError(NO_WELL)
            return None
        vacua, rivals = [replace(vacuum) for vacuum in self.vacua], self.rivals
        lacking, whole = (
            len(rivals) > 1 and not all(vacua[k].steps for k in rivals),
            vacua[rivals[0]].steps,
        )
        top = next((vacua[k] for k in rivals if vacua[k].steps), vacua[rivals[0]])
        if not top.steps:
            top.log_z, top.error, top.steps = 0.0, 0.0, 1
        for k, gain in enumerate(possible_gains(self.target, vacua)):
            if k not in rivals:
                rise = vacua[k].centre[0] - top.centre[0]
                vacua[k].log_z, vacua[k].error, vacua[k].steps = top.log_z - rise, gain, 1
        inner = self.static.search if self.static else Report()
        audit = SKIPPED if inner.audit == SKIPPED else PASSED
        report = replace(
            self.report,
            unweighed=lacking,
            audit=FOUND_MORE if self.report.audit == FOUND_MORE else audit,
            audit_method=inner.audit_method,
            audit_needs=inner.audit_needs,
            audit_excess=inner.audit_excess,
            audit_open=inner.audit_open,
            narrow_wells=inner.narrow_wells,
        )
        made = result(vacua, self.features, report)
        return made if whole and not lacking else replace(made, log_z=math.nan)


@dataclass
class FirstScoutsInTime(Task, tag="first scouts in time"):
    """The first scouts, which start from static matrices as the static model's would.

    With a gauge field the first comes twice: with its angles all around the circle, and with them
    close together.
    """

    def advance(
        self, found: CircleFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        site, space, report = found.target.site, found.space, found.report
        own, most = Starts(site), max(_MOST_ENTRIES // space.freedoms, _LEAST_STARTS)
        static = own.scattered(generator)[: 1 if found.nearby else most]
        scattered = [Start(space.from_given(x)[0]) for x in static]
        if space.lattice.gauged:
            first = scattered[0].point
            confined = space.stacked(space.shown(first[None]), space.spread_angles(1))[0]
            scattered[:1] = Start(confined, "confined"), Start(first, "deconfined")
        falls, report.flat = far_out(site, pack(site.finite_probes[0]))
        report.falls = falls or own.falls
        starts = [Start(x, name) for name, x in offered_starts(found.target).items()]
        starts += [*(found.nearby or found.request.starts), *found.waiting, *scattered]
        found.waiting = []
        return found.scouts_for(starts, generator)


@dataclass
class Rivalry(Task, tag="rivalry"):
    """Choose the rivals whenever vacua are new, and weigh them for as long as that is needed."""

    def advance(
        self, found: CircleFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        if found.waiting:
            starts, found.waiting = found.waiting, []
            return [*found.scouts_for(starts, generator), self]
        if len(found.vacua) > found.searched and _choose_rivals(found):
            return [StaticSearch(0), self]
        if not (found.static and found.weighs) or found.target.has_walls:
            return []
        found.note_weights()
        while decay := _decay(found):
            found.drop(*decay)
            found.note_weights()
        # What strays have led to gets a coarse weight, even if the steps are used up.
        affordable = found.report.reopened or not found.spent
        if affordable and _add_model(found):
            return [StaticSearch(len(found.models) - 1), self]
        bare = (
            k for k in found.rivals if not found.vacua[k].integration and found.model_of(k).vacua
        )
        if (index := next(bare, None)) is None and found.request.precise:
            index, affordable = found.neediest_rival(), not found.spent
        found.report.out_of_steps |= index is not None and not affordable
        return [PathRound(index), self] if index is not None and affordable else []


def _choose_rivals(found: CircleFindings) -> bool:
    """Choose the vacua that may be the heaviest, and return whether to search V/T.

    A vacuum may be the heaviest if some entropy could make up for its energy.
    """
    vacua, report = found.vacua, found.report
    energies = columns(vacua, "centre")[0][:, 0]
    reach = _GAIN_SAFETY * possible_gains(found.target, vacua) + priority.NEGLIGIBLE
    rivals = np.flatnonzero(energies - energies.min() < reach).tolist()
    new, found.searched = max(rivals) >= found.searched, len(vacua)
    if not new:
        return False
    found.rivals = sorted(rivals, key=lambda k: energies[k])
    report.audit = FOUND_MORE if found.static else report.audit
    for index, vacuum in enumerate(vacua):
        vacuum.integration = vacuum.integration if vacuum.steps and index in rivals else None
        vacuum.forget_weight()
    needed = found.weighs or (found.request.precise and not found.nearby)
    if not needed or report.falls or report.flat or found.audits == _MOST_ROUNDS:
        return False
    starts, first = found.static_starts(), found.models[:1]
    spring = first[0].spring if first else least_spring(found.target.site, torch.stack(starts))
    found.models[:1], found.audits = [StaticModel(spring, starts)], found.audits + 1
    return True


def _decay(found: CircleFindings) -> tuple[int, int] | None:
    """A candidate that has decayed, and the weighed vacuum that it has become.

    If the candidate had weight, chains would come back to it.
    """
    for index, nodes in found.laid():
        if not found.vacua[index].steps:
            heir = found.whereabouts(index, nodes).successor(nodes.points)
            if heir is not None and found.vacua[heir].steps:
                return index, heir
    return None


def _add_model(found: CircleFindings) -> bool:
    """Add a static model with a spring that suits a wandering path, and say if there is one."""
    for index, nodes in found.laid() if len(found.models) < _MOST_MODELS else ():
        course, first = Course(nodes), found.model_of(index) is found.models[0]
        if first and course.wanders and (spring := course.matching_spring(found.space)) > 0:
            size = size_of(found.space, found.vacua[index].draws)
            found.models.append(StaticModel(spring, found.static_starts(), size))
            return True
    return False


@dataclass
class StaticSearch(Task, tag="static search"):
    """The whole search of one of the `models`. `inner` is that search, or what was saved of it."""

    model: int = stored("model")
    inner: Any = stored("inner", None)

    doing = "searching the static model"

    def _begun(self, found: CircleFindings) -> Search:
        """A new search of the model.

        Only the first model is explored. Another is there for the paths that end in it.
        """
        model, request = found.models[self.model], found.request
        own = [k for k in found.rivals if found.model_of(k) is model]
        starts = [
            Start(x, f"#{k}") for k, x in enumerate(model.starts) if k in own or not self.model
        ]
        aims = np.minimum(found.aims(found.vacua), priority.AIM)
        aims = np.where(aims < priority.AIM, aims / 2**0.5, aims)  # the paths get the other half
        wanted = Request(
            request.budget,
            request.limit,
            starts,
            precise=request.precise and found.weighs,
            absolute=found.weighs,
            rough=request.rough,
            wanted={f"#{k}": aims[k] for k in own if found.weighs},
            explores=request.explores and not self.model,
        )
        search = Search(SampledFindings(found.at_rest(model), wanted))
        if self.inner:
            search.restore(self.inner)
        return search

    def advance(
        self, found: CircleFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        self.inner = inner = self.inner if isinstance(self.inner, Search) else self._begun(found)
        self.doing = f"{inner.step(chance, generator)} the static model"
        found.static_steps += 1
        if not inner.finished:
            return [self]
        own = cast(SampledFindings, inner.found)
        proper = own.vacua and not (own.report.flat or own.report.unbounded)
        found.models[self.model].vacua = static = own.result() if proper else None
        # Each of its vacua is scouted in time, since a known one may have fallen into it from afar.
        for k, draws in enumerate(static.draws if static and not self.model else ()):
            point = found.space.from_given(found.space.identity.new_tensor(draws[0]))[0]
            found.waiting.append(Start(point, f"{MARK}{found.audits}.{k}"))
        return []


@dataclass
class PathRound(Task, tag="path round"):
    """One round of the integration for the vacuum at this `index`."""

    index: int = stored("index")

    doing = "weighing"

    def advance(
        self, found: CircleFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        vacuum, target = found.vacua[self.index], found.target
        nodes = vacuum.integration = vacuum.integration or TimePath.laid(
            target, vacuum.draws, found.model_of(self.index).spring, generator
        )
        nodes.step(target, found.whereabouts(self.index, nodes).escaped, chance, generator)
        return [] if priority.ends_round(nodes.steps) else [self]
