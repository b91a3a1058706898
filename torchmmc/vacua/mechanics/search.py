"""The search on a thermal circle, one step at a time.

Scouts find vacua. Then the static model, whose action is V/T, gets the search of any action, with
its audit. Its vacua are further starts, and its weights are where the paths of the true ones begin.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.backends.masses import Mass
from torchmmc.errors import InputError
from torchmmc.hermitian import pack
from torchmmc.saving import from_tree, to_tree
from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.targets.target import Target
from torchmmc.targets.validation import offered_starts
from torchmmc.vacua.audit.audit import FOUND_MORE, PASSED, SKIPPED
from torchmmc.vacua.barriers import NO_WELL, far_out
from torchmmc.vacua.features_in_time import FeaturesInTime
from torchmmc.vacua.mechanics import weights
from torchmmc.vacua.mechanics.found import FoundInTime
from torchmmc.vacua.mechanics.scouts import ScoutsInTime
from torchmmc.vacua.mechanics.starts import first_starts
from torchmmc.vacua.mechanics.static_models import StaticModel, least_spring
from torchmmc.vacua.mechanics.weighing import WeighingInTime
from torchmmc.vacua.sampled.carried import MARK
from torchmmc.vacua.sampled.result import result
from torchmmc.vacua.sampled.search import SampledSearch
from torchmmc.vacua.search import Search
from torchmmc.vacua.vacua import Vacua

_MOST_ROUNDS = 3  # of the static search
_DOUBTS = ("audit_needs", "audit_excess", "audit_open", "narrow_wells")


class MechanicsSearch(Search):
    """The arguments are those of `SampledSearch`. Each static one has a `budget` of its own."""

    def __init__(
        self,
        target: Target,
        starts: Sequence[tuple[str, Tensor]],
        budget: int,
        carried: Sequence[tuple[Action, Vacua]] = (),
        accelerated: bool = True,
        precise: bool = True,
        absolute: bool = False,
        rough: bool = False,
    ) -> None:
        assert isinstance(target, MechanicsTarget)
        self.target, self.own_budget, self.budget = target, budget, 2 * budget
        self.precise, self.absolute, self.rough = precise, absolute, rough
        draws = [target.identity.new_tensor(own[0]) for _, vacua in carried for own in vacua.draws]
        self.nearby = [("", draw) for draw in draws if draw.shape == target.shape]
        self.named = [*offered_starts(target).items(), *(self.nearby or starts)]
        self.found, self.steps, self.finished = FoundInTime(), 0, False
        self.inner: SampledSearch | None = None

    @cached_property
    def features(self) -> FeaturesInTime:
        return FeaturesInTime(self.target)

    @cached_property
    def weighing(self) -> WeighingInTime:
        return WeighingInTime(self.found, self.features)

    def step(self, chance: float, generator: torch.Generator) -> str:
        found = self.found
        self.steps += 1
        if self.steps == 1:
            self._begin(generator)
        if found.scouts:
            task = self._scout(found.scouts, chance, generator)
        elif self.inner:
            task = self._search_static(self.inner, chance, generator)
        else:
            task = "weighing"
            if found.current is not None:
                self.weighing.step(found.current, chance, generator)
        if not (found.scouts or self.inner) and found.current is None:
            self._plan(generator)
        return task

    def reopen(self, strays: list[Tensor]) -> bool:
        if self._spent or self.found.reopened == 2:
            return False
        self.found.reopened += 1
        self.found.waiting, self.finished = strays, False
        return True

    @property
    def _spent(self) -> bool:
        return self.steps - self.found.static_steps >= self.own_budget

    def _begin(self, generator: torch.Generator) -> None:
        static = self.target.static
        starts, falls = first_starts(self.target, not self.nearby, generator)
        far = far_out(static, pack(static.finite_probes[0]).cpu().numpy())
        self.found.record |= far | {"falls": falls or far["falls"]}
        self._send([*self.named, *starts], generator)

    def _send(self, starts: list[tuple[str, Tensor]], generator: torch.Generator) -> None:
        target, found = self.target, self.found
        firsts = target.shown(torch.stack([x for _, x in starts]))[:, 0]
        finite = target.static.fast_energy(firsts).isfinite().tolist()
        if starts := [start for start, usable in zip(starts, finite, strict=True) if usable]:
            position = torch.stack([x for _, x in starts])
            found.scouts = ScoutsInTime.sent(target, True, position, generator)
            found.start_names, found.starts = (
                [name for name, _ in starts],
                found.starts + len(starts),
            )

    def _scout(self, scouts: ScoutsInTime, chance: float, generator: torch.Generator) -> str:
        found = self.found
        scouts.step(self.target, Mass(), chance, generator)
        if scouts.sunk:
            scouts.watch(self.features)
        if scouts.groups is not None:
            found.runaways += scouts.runaways
            # Where V has no bottom, a scout that has not settled may be on its way out.
            settled = bool(found.record["falls"] or found.runaways)
            for each in scouts.candidates(self.features, found.start_names, settled):
                found.enter(self.features, each)
            found.scouts, found.start_names = None, []
        return "scouting"

    @property
    def _weighs(self) -> bool:
        return self.absolute or len(self.found.rivals) > 1

    def _static_search(self) -> SampledSearch:
        """Only the first model is explored. Another is there for the paths that end in it."""
        found, weighing, weighs = self.found, self.weighing, self._weighs
        model = found.models[found.searching]
        own = [k for k in found.rivals if weighing.model_of(k) is model]
        starts = [
            (f"#{k}", x) for k, x in enumerate(model.starts) if k in own or model.size is None
        ]
        options = {"precise": self.precise and weighs, "absolute": weighs, "rough": self.rough}
        search = SampledSearch(
            weighing.at_rest(model), starts, self.own_budget, (), True, **options
        )
        search.wanted, search.explores = {f"#{k}" for k in own if weighs}, model.size is None
        return search

    def _search_static(
        self, inner: SampledSearch, chance: float, generator: torch.Generator
    ) -> str:
        found, task = self.found, inner.step(chance, generator)
        found.static_steps += 1
        if inner.finished:
            self.inner, far = None, inner.found.record
            improper = far.get("flat") or far.get("falls") or inner.found.runaways
            static = inner.result() if inner.found.vacua and not improper else None
            found.models[found.searching].vacua = static
            if static and not found.searching:
                self._scout_from(static, generator)
        return f"{task} the static model"

    def _scout_from(self, static: Vacua, generator: torch.Generator) -> None:
        """Each of its vacua, since a known one may have fallen into it from afar."""
        draws = (self.target.identity.new_tensor(own[0]) for own in static.draws)
        starts = [self.target.from_given(x)[0] for x in draws]
        self._send([(f"{MARK}{self.found.audits}.{k}", x) for k, x in enumerate(starts)], generator)

    def _plan(self, generator: torch.Generator) -> None:
        """Choose the next piece of work, if any is left."""
        found, weighing = self.found, self.weighing
        if found.waiting:
            self._send([("", x) for x in found.waiting], generator)
            found.waiting = []
        if found.scouts or not found.vacua:
            self.finished = not found.scouts
            return
        if len(found.vacua) > found.searched and self._choose_rivals():
            return
        if found.static and self._weighs and not self.target.has_walls:
            weighing.drop_stale_paths()
            weighing.note_weights()
            # What strays have led to gets a coarse weight, even if the steps are used up.
            affordable = found.reopened or not self._spent
            if affordable and weighing.add_model():
                found.searching = len(found.models) - 1
                self.inner = self._static_search()
                return
            found.current = weighing.without_a_path()
            if found.current is None and self.precise:
                found.current = weighing.neediest(self.absolute, self.rough)
                affordable = not self._spent
            if found.current is not None and not affordable:
                found.exhausted, found.current = True, None
        self.finished = found.current is None

    def _choose_rivals(self) -> bool:
        """After new vacua were found. It returns whether the static model is searched (again)."""
        found, vacua = self.found, self.found.vacua
        rivals = weights.contenders(vacua, weights.entropy_gains(self.target, vacua))
        new, found.searched = max(rivals) >= found.searched, len(vacua)
        if not new:
            return False
        laid = zip(found.rivals, found.paths, strict=True)
        kept = {k: path for k, path in laid if vacua[k].steps}
        found.rivals = sorted(rivals, key=lambda k: vacua[k].centre[0])
        found.paths = [kept.get(k) for k in found.rivals]
        found.record |= {"audit": FOUND_MORE} if found.static else {}
        for vacuum in vacua:
            vacuum.forget_weight()
        needed = self._weighs or (self.precise and not self.nearby)
        improper = found.record["falls"] or found.record["flat"]
        if not needed or improper or found.audits == _MOST_ROUNDS:
            return False
        starts, first = self.weighing.starts(), found.models[:1]
        spring = first[0].spring if first else least_spring(self.target, torch.stack(starts))
        found.models[:1], found.searching = [StaticModel(spring, starts)], 0
        found.audits, self.inner = found.audits + 1, self._static_search()
        return True

    def result(self) -> Vacua | None:
        if not (found := self.found).vacua:
            if found.record["falls"] or found.runaways:
                raise InputError(NO_WELL)
            return None
        inner, (vacua, lacking) = (
            found.static.search if found.static else {},
            self.weighing.weighed(),
        )
        audit = SKIPPED if inner.get("audit", SKIPPED) == SKIPPED else PASSED
        record = {
            "method": "scouts",
            "starts": found.starts,
            "carried": 0,
            "vacua": len(vacua),
            "unstable": 0,
            "runaways": found.runaways,
            "falls": found.record["falls"],
            "flat": found.record["flat"],
            "steps": self.steps,
            "reopened": found.reopened,
            "out_of_steps": found.exhausted,
            "unexplored": False,
            "unweighed": lacking,
            "static": True,
            "audit": FOUND_MORE if found.record["audit"] == FOUND_MORE else audit,
            **{key: inner[key] for key in _DOUBTS if key in inner},
        }
        made, whole = result(vacua, self.features, record), found.vacua[found.rivals[0]].steps
        return made if whole and not lacking else replace(made, log_z=math.nan)

    def state(self) -> dict[str, Any]:
        inner = self.inner.state() if self.inner else None
        return {
            "steps": self.steps,
            "finished": self.finished,
            "inner": inner,
            **to_tree(self.found),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self.finished = state["steps"], state["finished"]
        self.found = from_tree(FoundInTime, state, partial(torch.tensor, device=self.target.device))
        vars(self).pop("weighing", None)
        if state["inner"]:
            self.inner = self._static_search()
            self.inner.restore(state["inner"])
