"""The search on a thermal circle.

Scouts find vacua. Then the static model, whose action is V/T, gets the search of any action, with
its audit. Its vacua are further starts, and its weights are where the paths of the true ones begin.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.hermitian import pack
from torchmmc.targets.validation import offered_starts
from torchmmc.vacua.barriers import far_out
from torchmmc.vacua.circle.rivalry import Rivalry
from torchmmc.vacua.circle.rivals import Rivals
from torchmmc.vacua.circle.weighing import possible_gains
from torchmmc.vacua.escapes import Escapes
from torchmmc.vacua.features import Features, FeaturesInTime
from torchmmc.vacua.report import FOUND_MORE, PASSED, SKIPPED, Report
from torchmmc.vacua.sampled.candidate import Candidate
from torchmmc.vacua.sampled.result import result
from torchmmc.vacua.sampled.scouted import MOST_REOPENINGS
from torchmmc.vacua.search import Start, Task
from torchmmc.vacua.vacua import Vacua
from torchmmc.vacua.walkers import CircleWalkers, Walkers

_MOST_ENTRIES, _LEAST_STARTS = 2**22, 4  # of the scattered starts together
_COPIES = 4  # with fermions, of an offered start: a sphere with a short life may have much weight


@dataclass
class CircleFindings(Rivals):
    """The search on a thermal circle. Each static search has a budget of its own."""

    @cached_property
    def features(self) -> Features:
        return FeaturesInTime(self.target)

    @property
    def most_steps(self) -> int:
        return 2 * self.request.limit

    @property
    def own_steps(self) -> int:
        return self.report.steps - self.static_steps

    def first_tasks(self) -> list[Task]:
        offered_starts(self.target)  # bad ones are refused before a run is recorded
        return [FirstScoutsInTime(), Escapes(), Rivalry()]

    def take_up(self, vacua: Vacua) -> list[Task]:
        return [*super().take_up(vacua), Rivalry()]

    def tasks_for(self, strays: Tensor) -> list[Task]:
        if self.spent or self.report.reopened == MOST_REOPENINGS or self.report.may_escape:
            return []
        self.report.reopened += 1
        self.waiting += map(Start, strays)
        return [Rivalry()]

    def walkers_at(self, points: Tensor, generator: torch.Generator) -> Walkers:
        return CircleWalkers.at(Chains(self.target, points), generator)

    def are_parts_of_one(self, one: Tensor, other: Tensor) -> bool:
        """No: halfway between two draws the modes are calmer, and that would hide a barrier."""
        return False

    def take(self, settled: list[Candidate], everyone: list[Candidate]) -> None:
        """Enter the vacua of scouts.

        Where V has no bottom, a scout that has not settled may be on its way out.
        """
        self.enter_all(settled if self.unbounded else self.without_drifters(settled, everyone))

    def result(self) -> Vacua | None:
        """The vacua. Those that are no rivals get the weight of their energy."""
        if not self.has_result():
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
        absolute = self.request.absolute and self.static if self.bridged() else whole
        log_z = made.log_z if absolute and not lacking else math.nan
        return replace(made, log_z=log_z, well=self.well)


@dataclass
class FirstScoutsInTime(Task, tag="first scouts in time"):
    """The first scouts, which start from static matrices as the static model's would.

    With a gauge field the first comes twice: with its angles all around the circle, and with them
    close together. With fermions a scout is dear, and the others are left to the static search.
    """

    def advance(
        self, found: CircleFindings, chance: float, generator: torch.Generator
    ) -> list[Task]:
        site, space, report = found.target.site, found.space, found.report
        own, most = found.starts, max(_MOST_ENTRIES // space.freedoms, _LEAST_STARTS)
        static = own.scattered(generator)[: 1 if found.nearby or space.has_fermions else most]
        scattered = [Start(space.from_given(x)[0]) for x in static]
        if space.lattice.gauged:
            first = scattered[0].point
            confined = space.stacked(space.shown(first[None]), space.spread_angles(1))[0]
            scattered[:1] = Start(confined, "confined"), Start(first, "deconfined")
        falls, report.flat = far_out(site, pack(site.finite_probes[0]))
        report.falls = falls or own.falls
        starts = [Start(x, name) for name, x in offered_starts(found.target).items()]
        if fermions := found.target.time_fermions:
            starts *= _COPIES
            if fermions.has_flat_directions:
                report.flat = report.may_escape = True
        starts += [*(found.nearby or found.request.starts), *found.waiting, *scattered]
        found.waiting = []
        return found.scouts_for(starts, generator)
