"""The search on a thermal circle, one step at a time.

Scouts find vacua. Then the static model, whose action is V/T, gets the search of any action, with
its audit. Its vacua are further starts, and its weights are where the paths of the true ones begin.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.errors import InputError
from torchmmc.hermitian import pack
from torchmmc.kernels.masses import Mass
from torchmmc.saving import from_tree, stored, to_tree
from torchmmc.targets.general import Target
from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.targets.validation import offered_starts
from torchmmc.vacua.audit.audit import FOUND_MORE, PASSED, SKIPPED
from torchmmc.vacua.barriers import NO_WELL, far_out
from torchmmc.vacua.features import Features
from torchmmc.vacua.features_in_time import FeaturesInTime
from torchmmc.vacua.mechanics import weights
from torchmmc.vacua.mechanics.path import Path, spring_for, static_parts
from torchmmc.vacua.mechanics.scouts import ScoutsInTime
from torchmmc.vacua.mechanics.starts import first_starts
from torchmmc.vacua.regions import Regions
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.sampled.carried import MARK
from torchmmc.vacua.sampled.found import Found
from torchmmc.vacua.sampled.result import result
from torchmmc.vacua.sampled.search import SampledSearch
from torchmmc.vacua.search import Search
from torchmmc.vacua.vacua import Vacua
from torchmmc.vacua.weights import priority

_MOST_ROUNDS = 3  # of the static search
_DOUBTS = ("audit_needs", "audit_excess", "audit_open", "narrow_wells")


@dataclass
class FoundInTime(Found):
    """
    Attributes:
        static: the vacua of the static model, once its search has ended.
        searched: how many vacua were known when the last such search began.
        rivals: the vacua that may be the heaviest, with their `paths`.
    """

    scouts: ScoutsInTime | None = stored("scouts", None)
    static: Vacua | None = stored("static", None)
    static_starts: list[Tensor] = stored("static_starts", factory=list)
    spring: float = stored("spring", 0.0)
    searched: int = stored("searched", 0)
    static_steps: int = stored("static_steps", 0)
    rivals: list[int] = stored("rivals", factory=list)
    paths: list[Path] = stored("paths", factory=list)


class MechanicsSearch(Search):
    """The arguments are those of `SampledSearch`. The static search has a `budget` of its own."""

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
            task = self._weigh(chance, generator)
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

    @cached_property
    def _at_rest(self) -> Target:
        spring = self.found.spring
        return self.target.static_with(spring) if spring else self.target.static

    def _static_search(self) -> SampledSearch:
        found = self.found
        starts = [(f"#{k}", x) for k, x in enumerate(found.static_starts)]
        weighs = self.absolute or len(found.rivals) > 1
        options = {
            "precise": self.precise and weighs,
            "absolute": self.absolute,
            "rough": self.rough,
        }
        search = SampledSearch(self._at_rest, starts, self.own_budget, (), True, **options)
        search.wanted = {f"#{k}" for k in found.rivals if weighs}
        return search

    def _search_static(
        self, inner: SampledSearch, chance: float, generator: torch.Generator
    ) -> str:
        found, task = self.found, inner.step(chance, generator)
        found.static_steps += 1
        if inner.finished:
            self.inner, far = None, inner.found.record
            if inner.found.vacua and not (
                far.get("flat") or far.get("falls") or inner.found.runaways
            ):
                found.static = static = inner.result()
                assert static
                draws = (self.target.identity.new_tensor(own[0]) for own in static.draws)
                starts = [
                    (f"{MARK}{found.audits}.{k}", self.target.from_given(x)[0])
                    for k, x in enumerate(draws)
                ]
                if unknown := [
                    x for x, names in zip(starts, static.starts, strict=True) if not names
                ]:
                    self._send(unknown, generator)
        return f"{task} the static model"

    def _weigh(self, chance: float, generator: torch.Generator) -> str:
        found = self.found
        if found.current is not None:
            path = found.paths[found.current]
            escaped = self._whereabouts(found.rivals[found.current]).escaped
            path.step(self.target, escaped, chance, generator)
            if path.steps >= priority.COARSE_STEPS and path.steps % priority.ROUND_STEPS == 0:
                found.current = None
        return "weighing"

    def _whereabouts(self, index: int) -> weights.Whereabouts:
        static = self.found.static
        assert static
        at_rest = Regions(Features(self._at_rest, static.symmetry), static.centres, static.scales)
        return weights.Whereabouts(self.target, at_rest, self.found.regions(self.features), index)

    def _note_weights(self) -> None:
        """Of two vacua whose paths end in the same place, one has vanished on the way.

        That is the one with more of its nodes elsewhere.
        """
        found, static, taken = self.found, self.found.static, set[int]()
        assert static
        laid = zip(found.rivals, found.paths, strict=False)
        for index, path in sorted(
            laid, key=lambda x: self._whereabouts(x[0]).elsewhere(x[1]).sum()
        ):
            vacuum, tag = found.vacua[index], f"{MARK}{found.audits}."
            ends = self._whereabouts(index).ends(path)
            merged = [int(name.removeprefix(tag)) for name in vacuum.names if name.startswith(tag)]
            ends = [] if taken & set(ends) else ends
            vacuum.log_z, vacuum.error = weights.weight_of(path, self.target, static, ends, merged)
            vacuum.steps, taken = path.steps * (not math.isnan(vacuum.log_z)), taken | set(ends)

    def _plan(self, generator: torch.Generator) -> None:
        """Choose the next piece of work, if any is left."""
        found, target = self.found, self.target
        if found.waiting:
            self._send([("", x) for x in found.waiting], generator)
            found.waiting = []
        if found.scouts or not found.vacua:
            self.finished = not found.scouts
            return
        if len(found.vacua) > found.searched and self._choose_rivals():
            return
        weighs = found.static and not target.has_walls and (self.absolute or len(found.rivals) > 1)
        if weighs:
            self._note_weights()
        if weighs and len(found.paths) < len(found.rivals):
            found.current = len(found.paths)
        elif weighs and self.precise:
            found.current = self._neediest()
        # What strays have led to gets a coarse weight, even if the others have used up the steps.
        owed = found.reopened and found.current == len(found.paths)
        if self._spent and found.current is not None and not owed:
            found.exhausted, found.current = True, None
        if found.current == len(found.paths):
            draws = found.vacua[found.rivals[found.current]].draws
            found.paths.append(Path.laid(target, draws, found.spring, generator))
        self.finished = found.current is None

    def _choose_rivals(self) -> bool:
        """After new vacua were found. It returns whether the static model is searched (again)."""
        found, vacua = self.found, self.found.vacua
        rivals = weights.contenders(vacua, weights.entropy_gains(self.target, vacua))
        new, again = max(rivals) >= found.searched, bool(found.audits)
        found.searched = len(vacua)
        if not new:
            return False
        laid = zip(found.rivals, found.paths, strict=False)
        kept = {k: path for k, path in laid if k in rivals and vacua[k].steps}
        fresh = sorted(set(rivals) - set(kept), key=lambda k: vacua[k].centre[0])
        found.rivals, found.paths = [*kept, *fresh], list(kept.values())
        found.record |= {"audit": FOUND_MORE} if again and found.static else {}
        for vacuum in vacua:
            vacuum.forget_weight()
        needed = self.absolute or len(rivals) > 1 or (self.precise and not self.nearby)
        improper = found.record["falls"] or found.record["flat"]
        if not needed or improper or found.audits == _MOST_ROUNDS:
            return False
        draws = torch.stack([vacuum.draws[0] for vacuum in vacua])
        found.static_starts, found.audits = list(static_parts(self.target, draws)), found.audits + 1
        if found.audits == 1:
            found.spring = spring_for(self.target, torch.stack(found.static_starts))
        self.inner, found.static = self._static_search(), None
        return True

    def _neediest(self) -> int | None:
        """The path to go on with. Only its own noise can fall by that."""
        found = self.found
        log_z, errors = columns([found.vacua[k] for k in found.rivals], "log_z", "error")
        if np.isnan(log_z).all():
            return None
        matters = priority.largest_shares(log_z, errors) > priority.NOTICEABLE / 10
        if matters.sum() < 2 and not self.absolute:
            return None
        noise = np.array([path.estimate()[1] for path in found.paths]) * 2**0.5
        # The slopes are skewed, so a short path that has a small error may also have a bias.
        steps = np.array([path.steps for path in found.paths]) / 2
        return priority.neediest(log_z, noise, steps, matters, self.rough)

    def _weighed(self) -> tuple[list[Candidate], bool]:
        """All vacua, and whether a rival lacks a weight. The others get that of their energy."""
        found = self.found
        vacua = [replace(vacuum) for vacuum in found.vacua]
        lacking = len(found.rivals) > 1 and not all(vacua[k].steps for k in found.rivals)
        top = next((vacua[k] for k in found.rivals if vacua[k].steps), vacua[found.rivals[0]])
        if not top.steps:
            top.log_z, top.error, top.steps = 0.0, 0.0, 1
        for k, gain in enumerate(weights.entropy_gains(self.target, vacua)):
            if k not in found.rivals:
                rise = vacua[k].centre[0] - top.centre[0]
                vacua[k].log_z, vacua[k].error, vacua[k].steps = top.log_z - rise, gain, 1
        return vacua, lacking

    def result(self) -> Vacua | None:
        if not (found := self.found).vacua:
            if found.record["falls"] or found.runaways:
                raise InputError(NO_WELL)
            return None
        inner, (vacua, lacking) = found.static.search if found.static else {}, self._weighed()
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
        whole = (
            found.static and not np.isnan(found.static.log_z) and found.vacua[found.rivals[0]].steps
        )
        made = result(vacua, self.features, record)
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
        if state["inner"]:
            self.inner = self._static_search()
            self.inner.restore(state["inner"])
