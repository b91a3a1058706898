"""The tasks that decide between the vacua on a thermal circle.

Each rival gets a coarse path from its static model, or else a bridge from another rival. Then the
parts of those weights that matter are refined in turn.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch

from torchmmc.chains.chains import Chains
from torchmmc.saving import stored
from torchmmc.vacua.circle.rivals import Rivals
from torchmmc.vacua.circle.static_models import StaticModel, least_spring, size_of
from torchmmc.vacua.circle.weighing import possible_gains
from torchmmc.vacua.refinement import has_gained, refined, refinement
from torchmmc.vacua.report import FOUND_MORE
from torchmmc.vacua.sampled.candidate import columns
from torchmmc.vacua.sampled.findings import SampledFindings
from torchmmc.vacua.search import Request, Search, Start, Task
from torchmmc.vacua.vacua import too_rough
from torchmmc.vacua.weights import priority
from torchmmc.vacua.weights.bridge import Bridge
from torchmmc.vacua.weights.fermion_path import FermionPath
from torchmmc.vacua.weights.in_time import Course, TimePath

_MOST_ROUNDS = 3  # of the search of the first static model
_MOST_MODELS = 3  # static ones; each needs a whole search
_GAIN_SAFETY = 1.5  # times its possible gain, within which a vacuum is a rival
_SMALL_PART = 3.0  # a path's noise that is so much below the whole error is left as it is
_STUCK = 2.0  # times the aim: an error at which a path is worse than a bridge would be
_NOTICEABLE = priority.NOTICEABLE / 10  # a bare share: it is not scaled by the vacuum's distance
_STATIC_GAIN, _LEAST_GAIN = 4.0, 1.2  # the most by which to lower an error at once, and a margin


@dataclass
class Rivalry(Task, tag="rivalry"):
    """Choose the rivals whenever vacua are new, and weigh them for as long as that is needed."""

    def advance(self, found: Rivals, chance: float, generator: torch.Generator) -> list[Task]:
        if found.waiting:
            starts, found.waiting = found.waiting, []
            return [*found.scouts_for(starts, generator), self]
        if len(found.vacua) > found.searched and _choose_rivals(found):
            return [StaticSearch(0), self]
        if not (found.vacua and found.weighs) or found.report.flat:
            return []
        found.note_weights()
        while decay := _decay(found):
            found.drop(*decay)
            found.note_weights()
        # What strays have led to gets a coarse weight, even if the steps are used up.
        affordable = found.report.reopened or not found.spent
        if affordable and _add_model(found):
            return [StaticSearch(len(found.models) - 1), self]
        if not (task := _first_path(found)):
            weighed, affordable = [k for k in found.rivals if found.vacua[k].steps], not found.spent
            task = _first_crossings(found, weighed or found.rivals[:1], found.rivals, generator)
            if not task and found.request.precise:
                task = _finer(found, generator)
        found.report.out_of_steps |= bool(task) and not affordable
        return [task, self] if task and affordable else []


def _choose_rivals(found: Rivals) -> bool:
    """Choose the vacua that may be the heaviest, and return whether to search V/T.

    A vacuum may be the heaviest if some entropy could make up for its energy.
    """
    vacua, report = found.vacua, found.report
    energies = columns(vacua, "centre")[0][:, 0]
    reach = _GAIN_SAFETY * possible_gains(found.target, vacua) + priority.NEGLIGIBLE
    rivals = np.flatnonzero(energies - energies.min() < reach).tolist()
    if found.space.has_fermions:  # the bosons' energy then says nothing
        rivals = list(range(len(vacua)))
    new, found.searched = max(rivals) >= found.searched, len(vacua)
    if not new:
        return False
    found.rivals = sorted(rivals, key=lambda k: energies[k])
    report.audit = FOUND_MORE if found.static else report.audit
    for index, vacuum in enumerate(vacua):
        vacuum.integration = vacuum.integration if vacuum.steps and index in rivals else None
        vacuum.forget_weight()
    # With fermions, few scouts have been sent, and the static search must make up for that.
    explores = (found.request.precise or found.space.has_fermions) and not found.nearby
    needed = found.weighs or explores
    if not needed or report.flat or found.audits == _MOST_ROUNDS:
        return False
    starts, found.audits = found.static_starts(), found.audits + 1
    if not found.models:
        found.models.append(StaticModel(least_spring(found.target.site, torch.stack(starts)), []))
    found.models[0].starts = starts
    return True


def _decay(found: Rivals) -> tuple[int, int] | None:
    """A candidate that has decayed, and the weighed vacuum that it has become.

    If the candidate had weight, chains would come back to it.
    """
    for near, far, bridge in found.bridged():
        if bridge.is_deserted and not found.vacua[far].steps:
            return far, near
    ends = {k for near, far, _ in found.bridged() for k in (near, far)}
    for index, nodes in found.laid():
        if not (found.vacua[index].steps or index in ends):
            heir = found.whereabouts(index, nodes).successor(nodes.points)
            if heir is not None and found.vacua[heir].steps:
                return index, heir
    return None


def _add_model(found: Rivals) -> bool:
    """Add a static model with a spring that suits a wandering path, and say if there is one."""
    for index, nodes in found.laid() if len(found.models) < _MOST_MODELS else ():
        course, first = Course(nodes), found.model_of(index) is found.models[0]
        if first and course.wanders and (spring := course.matching_spring(found.space)) > 0:
            size = size_of(found.space, found.vacua[index].draws)
            found.models.append(StaticModel(spring, found.static_starts(), size))
            return True
    return False


def _first_path(found: Rivals) -> Task | None:
    for index, _ in found.laid() if found.space.has_fermions else ():
        if not found.fermion_path(index):
            return FermionRound(index)
    bare = [k for k in found.rivals if found.static and not found.vacua[k].integration]
    return next((PathRound(k) for k in bare if found.model_of(k).vacua), None)


def _first_crossings(
    found: Rivals, weighed: list[int], among: list[int], generator: torch.Generator
) -> Task | None:
    """Work on a bridge to one of these rivals, from the nearest of those that are `weighed`."""
    vacua, tried = found.vacua, {(near, far): each for near, far, each in found.bridged()}
    pairs = [(near, far) for far in among if far not in weighed for near in weighed]
    records = {pair: [vacua[k].records for k in pair] for pair in pairs}
    for pair in sorted(pairs, key=lambda p: (p not in tried, Bridge.direction(records[p])[1])):
        numbers = [vacua[k].number for k in pair]
        if pair[::-1] in tried:
            continue
        if pair not in tried and Bridge.can_join(records[pair]):
            ends = [Chains(found.target, vacua[k].draws) for k in pair]
            found.bridges.append(Bridge.between(numbers, records[pair], ends, generator))
            return BridgeRound(*pair)
        if pair in tried and tried[pair].is_pending:
            return BridgeRound(*pair)
    return None


def _mattering(found: Rivals) -> list[int]:
    """The rivals whose weights could move a mean, or log Z if that is wanted."""
    log_z, errors = columns([found.vacua[k] for k in found.rivals], "log_z", "error")
    if np.isnan(log_z).all():
        return []
    chosen = np.array(found.rivals)[priority.largest_shares(log_z, errors) > _NOTICEABLE].tolist()
    return list(chosen) if len(chosen) > 1 or found.request.absolute else []


def _better_by_crossings(found: Rivals, generator: torch.Generator) -> Task | None:
    """Bridge the rivals that matter, if their paths have left them with large errors."""
    mattering = sorted(_mattering(found), key=lambda k: found.vacua[k].error)
    aim = priority.ROUGH_AIM if found.request.rough else priority.AIM
    if not (mattering and found.vacua[mattering[-1]].error > _STUCK * aim):
        return None
    begun = any(each.is_pending for *_, each in found.bridged())
    if not (begun or found.may_go_on([found.vacua[k] for k in mattering]).any()):
        return None
    weighed = sorted(found.joined_to(found.hub() if found.links else mattering[0]))
    return _first_crossings(found, weighed, mattering, generator)


def _finer(found: Rivals, generator: torch.Generator) -> Task | None:
    """A static model that its budget has left rough gets more only where no bridge helps."""
    request, rivals = found.request, [found.vacua[k] for k in found.rivals]
    task = _finer_fermions(found) or _refining(found, request.budget)
    task = task or _better_by_crossings(found, generator)
    if task or not too_rough(*columns(rivals, "log_z", "error")).any():
        return task
    return _refining(found, request.limit)


def _finer_fermions(found: Rivals) -> Task | None:
    """A round on a path of the fermions that matters and is still too noisy."""
    for index in _mattering(found):
        if (path := found.fermion_path(index)) and index not in found.links:
            vacuum = found.vacua[index]
            aim = priority.ROUGH_AIM if found.request.rough else found.aims([vacuum])[0]
            if path.estimate()[1] > aim / 2**0.5 and found.may_go_on([vacuum]).all():
                return FermionRound(index)
    return None


def _refining(found: Rivals, static_steps: int) -> Task | None:
    """The work that most lowers an error that matters: on a bridge, a path or a static model."""
    if not (mattering := set(_mattering(found))):
        return None
    rivals, matters = [found.vacua[k] for k in found.rivals], np.isin(found.rivals, [*mattering])
    tasks, of_paths = dict[int, Task](), dict[int, float]()
    noise, steps = np.zeros(len(rivals)), np.full(len(rivals), priority.TRUSTED_STEPS * 1.0)
    for index, link in found.links.items():
        k = found.rivals.index(index)
        tasks[k], noise[k], steps[k] = BridgeRound(*link[:2]), link.error, link.bridge.steps
        matters[k] = bool(mattering & found.joined_to(index))
    for index, nodes in found.laid():
        alone = mattering <= found.joined_to(index) and not found.request.absolute
        if (k := found.rivals.index(index)) in tasks or alone:
            continue
        matters[k] |= bool(mattering & found.joined_to(index))
        own = math.sqrt(max(nodes.estimate(found.bosonic)[1] ** 2 - nodes.floor**2, 0))
        of_paths |= {index: own} if matters[k] else {}
        # The slopes are skewed, so a short path that has a small error may also have a bias.
        tasks[k], steps[k] = PathRound(index), nodes.steps / 2
        noise[k] = own * 2**0.5 * (_SMALL_PART * own > rivals[k].error)
    if task := _static_refining(found, of_paths, static_steps):
        return task
    place = found.neediest(rivals, noise, steps, matters & np.isin(range(len(rivals)), [*tasks]))
    return None if place is None else tasks[place]


def _static_refining(found: Rivals, noises: dict[int, float], most: int) -> Task | None:
    """Refine a static model that sets the error of a vacuum, beside the noise of its path."""
    request = found.request
    for number, model in enumerate(found.models):
        if not (static := model.vacua) or model.refined >= most:
            continue
        aims = static.errors.copy()
        for k, nodes in found.laid():
            if k in noises and found.model_of(k) is model:
                ends = found.whereabouts(k, nodes).ends(nodes)
                aim = priority.ROUGH_AIM if request.rough else found.aims([found.vacua[k]])[0]
                errors, aim = static.errors[ends], aim / 2**0.5  # the path gets the other half
                due = errors > _LEAST_GAIN * max(aim, noises[k] / 2)
                due |= not (model.refined or request.rough)  # a coarse error is not trusted
                finer = np.clip(aim, errors / _STATIC_GAIN, errors / _LEAST_GAIN**2)
                aims[ends] = np.where(due, finer, aims[ends])
        if (aims < static.errors).any():
            return StaticSearch(number, aims=aims.tolist(), steps=most - model.refined)
    return None


@dataclass
class StaticSearch(Task, tag="static search"):
    """The whole search of one of the `models`, with coarse weights.

    Attributes:
        inner: that search, or what was saved of it.
        aims, steps: if given, the model's known vacua are instead weighed to these errors.
    """

    model: int = stored("model")
    inner: Any = stored("inner", None)
    aims: list[float] = stored("aims", factory=list)
    steps: int = stored("steps", 0)

    doing = "searching the static model"

    def _begun(self, found: Rivals) -> Search:
        """A new search of the model, which goes on from an earlier one if there is such.

        Only the first model is explored. Another is there for the paths that end in it.
        """
        model, request = found.models[self.model], found.request
        if self.aims and model.vacua:
            known = found.at_rest(model), model.vacua, self.aims, self.steps
            return refinement(SampledFindings, *known, absolute=True)
        own = [k for k in found.rivals if found.model_of(k) is model]
        starts = [Start(x) for k, x in enumerate(model.starts) if k in own or not self.model]
        explores = request.explores and not self.model
        given = request.budget, request.limit, starts
        asked = Request(
            *given, precise=False, absolute=found.weighs, rough=request.rough, explores=explores
        )
        inner = SampledFindings(found.at_rest(model), asked)
        if not model.vacua:
            return Search(inner)
        inner.report, inner.waiting = replace(model.vacua.search, steps=0), starts
        return Search(inner, inner.take_up(model.vacua))

    def advance(self, found: Rivals, chance: float, generator: torch.Generator) -> list[Task]:
        if not isinstance(inner := self.inner, Search):
            saved, inner = inner, self._begun(found)
            if saved:
                inner.restore(saved)
        self.inner, model = inner, found.models[self.model]
        self.doing = f"{inner.step(chance, generator)} the static model"
        found.static_steps += 1
        if not inner.finished:
            return [self]
        own = cast(SampledFindings, inner.found)
        static = own.result() if own.vacua and not own.report.flat else None
        if self.aims and (old := model.vacua):
            model.vacua = refined(old, static)
            model.refined += inner.steps if has_gained(old, model.vacua) else found.request.limit
            return []
        more, model.vacua = len(static or ()) != len(model.vacua or ()), static
        # Each of its vacua is scouted in time, since a known one may have fallen into it from afar.
        for k, draws in enumerate(static.draws if static and more and not self.model else ()):
            point = found.space.from_given(found.space.identity.new_tensor(draws[0]))[0]
            found.waiting.append(Start(point, f"{model.mark}{k}"))
        return []


@dataclass
class PathRound(Task, tag="path round"):
    """One round of the integration for the vacuum at this `index`."""

    index: int = stored("index")

    doing = "weighing"

    def advance(self, found: Rivals, chance: float, generator: torch.Generator) -> list[Task]:
        vacuum, target = found.vacua[self.index], found.bosonic
        nodes = vacuum.integration = vacuum.integration or TimePath.laid(
            target, vacuum.draws, found.model_of(self.index).spring, found.well, generator
        )
        nodes.step(target, found.whereabouts(self.index, nodes).escaped, chance, generator)
        return [] if priority.ends_round(nodes.steps) else [self]


@dataclass
class FermionRound(Task, tag="fermion round"):
    """One round on the path of the fermions, for the vacuum at this `index`."""

    index: int = stored("index")

    doing = "weighing the fermions"

    def advance(self, found: Rivals, chance: float, generator: torch.Generator) -> list[Task]:
        if not (path := found.fermion_path(self.index)):
            vacuum = found.vacua[self.index]
            path = FermionPath.laid(vacuum.number, found.target, vacuum.draws, generator)
            found.fermion_paths.append(path)
        path.step(found.target, found.well, (found.regions(), self.index), chance, generator)
        return [] if priority.ends_round(path.steps) else [self]


@dataclass
class BridgeRound(Task, tag="bridge round"):
    """One round on the bridge between the vacua at these places."""

    near: int = stored("near")
    far: int = stored("far")

    doing = "weighing by crossings"

    def advance(self, found: Rivals, chance: float, generator: torch.Generator) -> list[Task]:
        ends = [self.near, self.far]
        bridge = next(each for *own, each in found.bridged() if own == ends)
        chains = Chains(found.target, bridge.walkers.points, found.well)
        bridge.step(chains, found.regions(), ends, chance, generator)
        return [] if priority.ends_round(bridge.steps) else [self]
