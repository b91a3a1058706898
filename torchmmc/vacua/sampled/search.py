"""The search of any action, one step at a time.

It scouts, weighs coarsely, and scouts the neighbours of what matters. Then it audits, until an
audit finds nothing new, and at last it weighs finely.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.backends.masses import Mass
from torchmmc.chains.confinement import nearness
from torchmmc.errors import InputError
from torchmmc.hermitian import pack, unpack
from torchmmc.saving import from_tree, to_tree
from torchmmc.targets.target import Target
from torchmmc.targets.validation import offered_starts
from torchmmc.vacua.barriers import NO_WELL, far_out, find_well
from torchmmc.vacua.distances import leverage
from torchmmc.vacua.features import Features
from torchmmc.vacua.sampled import auditing
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.sampled.carried import carried_vacua
from torchmmc.vacua.sampled.found import Found
from torchmmc.vacua.sampled.result import result
from torchmmc.vacua.sampled.scouts import Scouts
from torchmmc.vacua.sampled.starts import MOST_STARTS, Starts
from torchmmc.vacua.sampled.symmetries import holds, symmetry_of
from torchmmc.vacua.sampled.weighing import Weighing
from torchmmc.vacua.search import Search
from torchmmc.vacua.vacua import Vacua
from torchmmc.vacua.weights import priority

_OVERRUN = 500  # steps beyond the budget in which a weighing may still begin again
_MOST_REOPENINGS = 2
_BATCH_ENTRIES = 2**17  # scouts of small matrices go in larger batches


class SampledSearch(Search):
    """
    Args:
        starts: named and packed, besides the scattered ones and the action's own.
        budget: the most steps. The first scouts always finish.
        carried: nearby actions with their vacua. They replace other starts, and the audit.
        accelerated: whether to learn masses.
        precise: false where only the order of the weights is wanted.
        absolute: whether log Z itself is wanted, even of a single vacuum.
        rough: true for a point of a diagram, which weighs only what can compete, and less finely.

    Attributes:
        wanted: the names of starts whose vacua are weighed finely, however light they are.
        explores: whether it tries scattered starts too, and is audited.
    """

    budget: int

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
        self.target, self.budget, self.accelerated = target, budget, accelerated
        self.precise, self.absolute, self.rough = precise, absolute, rough
        self.carried = carried_vacua(carried, target.device)
        nearby = [(name, vacuum.draws[0]) for name, vacuum in self.carried.items()]
        self.named = [*offered_starts(target).items(), *(nearby or starts)]
        self.found, self.steps, self.finished = Found(), 0, False
        self.wanted: set[str] = set()
        self.explores = not self.carried
        self._mass: Mass | None = None  # of the scouts
        self._weighing: Weighing | None = None

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.target)

    @cached_property
    def features(self) -> Features:
        return Features(self.target, self.found.symmetry)

    def step(self, chance: float, generator: torch.Generator) -> str:
        found = self.found
        self.steps += 1
        if self.steps == 1:
            probe = pack(self.target.finite_probes[0]).cpu().numpy()
            found.record["flat"] = far_out(self.target, probe)["flat"]  # scouts would wander off
            scattered = list(self.starts.scattered(generator)) if self.explores else []
            self._send([*(start for _, start in self.named), *found.waiting, *scattered], generator)
            found.waiting = []
            found.start_names = [name for name, _ in self.named]
        if found.scouts:
            self._scout(found.scouts, chance, generator)
        elif found.annealing:
            auditing.advance(found, self.features, generator)
        elif found.current is not None:
            self._weigh(found.vacua[found.current], chance, generator)
        if not (found.scouts or found.annealing) and found.current is None:
            self._plan(generator)
        return (
            "auditing" if found.annealing else "scouting" if found.current is None else "weighing"
        )

    def reopen(self, strays: list[Tensor]) -> bool:
        hopeless = self.steps >= self.budget or self.found.record.get("flat")
        if hopeless or self.found.reopened == _MOST_REOPENINGS:
            return False
        if not (strays := auditing.off_valleys(self.found, self.target, torch.stack(strays))):
            return False
        self.found.reopened += 1
        self.found.waiting += strays
        self.finished = False
        return True

    def _send(self, starts: list[Tensor], generator: torch.Generator) -> None:
        stacked = torch.stack(starts)
        if self.target.fast_energy(stacked).isfinite().any():
            self.found.scouts = Scouts.sent(self.target, self.accelerated, stacked, generator)
            self.found.starts += len(self.found.scouts.origins)

    def _scout(self, scouts: Scouts, chance: float, generator: torch.Generator) -> None:
        found = self.found
        self._mass = self._mass or self.target.mass(scouts.knots)
        scouts.step(self.target, self._mass, chance, generator)
        if not scouts.sunk:
            return
        if found.symmetry is None:
            lowest = self.target.fast_energy(scouts.position).argsort(stable=True)
            draws = torch.stack([*found.witnesses, *scouts.position[lowest]])
            found.symmetry = symmetry_of(self.target, draws)
            vars(self).pop("features", None)
        scouts.watch(self.features)
        if scouts.groups is not None:
            self._mass = None
            self._enter(scouts)
            found.scouts, found.start_names = None, []

    def _enter(self, scouts: Scouts) -> None:
        """Add the vacua that are new. If a symmetry fails at one, all are scouted again."""
        found, target = self.found, self.target
        found.runaways += scouts.runaways
        new = self._in_the_well(scouts)
        assert found.symmetry
        if new:
            target.compilation.confirm(torch.cat([each.draws[:2] for each in new]), forces=True)
        if new and not holds(target, found.symmetry, torch.stack([each.draws[0] for each in new])):
            failed = [v.draws[0] for v in new if not holds(target, found.symmetry, v.draws[:1])]
            found.witnesses = (failed[:4] + found.witnesses)[:16]
            if self.steps < self.budget:
                found.waiting += [each.draws[0] for each in (*found.vacua, *new)]
                found.vacua, found.symmetry = [], None
                return
            found.unexplored = True
        for each in new:
            found.enter(self.features, each)
        for vacuum in found.vacua if found.start_names else ():
            self._carry_weight(vacuum)

    def _in_the_well(self, scouts: Scouts) -> list[Candidate]:
        """Where the action has no bottom, a scout that has not settled may be on its way out."""
        found, target, names = self.found, self.target, self.found.start_names
        settled = scouts.candidates(self.features, names, settled=True)
        everyone = scouts.candidates(self.features, names, settled=False)
        if "falls" not in found.record and everyone and not found.record.get("flat"):
            found.record |= far_out(target, (settled or everyone)[-1].draws[0].cpu().numpy())
        if found.record.get("flat"):  # every vacuum weighs infinitely much
            return everyone[:1]
        if not (found.record.get("falls") or self.starts.falls or found.runaways):
            return everyone
        if settled:
            known, found.record["falls"] = [*found.vacua, *settled], True
            points = [draw.cpu().numpy() for each in known for draw in each.draws[:2]]
            found.well = find_well(target, points)
            for each in known:
                inside = nearness(found.well, target.physical(unpack(each.draws))) < 1
                each.draws = each.draws[inside] if inside.any() else each.draws
        return settled

    def _carry_weight(self, vacuum: Candidate) -> None:
        """It counts as weighed. If it matters and its error is too large, it is weighed afresh."""
        own = self.target, vacuum.draws, vacuum.centre
        weights = [self.carried[n].weight_of(*own) for n in vacuum.names if n in self.carried]
        if usable := [weight for weight in weights if weight]:
            vacuum.log_z, vacuum.error = min(usable, key=lambda weight: weight[1])
            vacuum.steps = priority.TRUSTED_STEPS
            self.found.carried += 1

    def _weigh(self, vacuum: Candidate, chance: float, generator: torch.Generator) -> None:
        if self._weighing is None or self._weighing.vacuum is not vacuum or not vacuum.tether:
            self._weighing = Weighing(self.found, self.features, vacuum, self.accelerated)
        self._weighing.step(chance, generator)
        # Its copies may have joined it; or it keeps sinking, and is tied anew each time.
        if not self._needs_weights or (not vacuum.tether and self.steps > self.budget + _OVERRUN):
            self.found.current = None

    @property
    def _needs_weights(self) -> bool:
        return len(self.found.vacua) > 1 or self.absolute or self.found.needs_total

    def _plan(self, generator: torch.Generator) -> None:
        """Choose the next piece of work, if any is left."""
        found, vacua = self.found, self.found.vacua
        if found.record.get("flat"):
            self.finished = True
            return
        if self.rough:
            found.dismiss_hopeless()
        needs_weights, spent = self._needs_weights, self.steps >= self.budget
        unweighed = [k for k, vacuum in enumerate(vacua) if needs_weights and not vacuum.steps]
        matters = self._matters() if vacua else np.zeros(0, bool)
        fresh = [v for v, m in zip(vacua, matters, strict=True) if m and not v.expanded]
        for vacuum in fresh if not unweighed else ():
            vacuum.expanded = True
            found.waiting += self.starts.neighbours(vacuum.draws[0], vacuum.scale)
        if unweighed:
            found.current = min(unweighed, key=lambda k: vacua[k].centre[0])
        elif vacua and not found.waiting:
            if self.explores:
                auditing.go_on(found, self.features, matters, self.budget, spent, generator)
            busy = found.annealing or found.waiting
            if self.precise and not busy and matters.sum() > (not self.absolute):
                log_z, errors, steps = columns(vacua, "log_z", "error", "steps")
                found.current = priority.neediest(log_z, errors, steps, matters, self.rough)

        if spent:
            found.exhausted = found.current is not None or bool(found.waiting)
            found.unexplored |= bool(found.waiting or unweighed)
            found.current, found.waiting = None, []
        batch = max(
            MOST_STARTS, _BATCH_ENTRIES // self.target.identity.numel() // self.target.count
        )
        while found.current is None and found.waiting and not found.scouts:
            self._send(found.waiting[:batch], generator)
            del found.waiting[:batch]
        self.finished = found.current is None and not (found.scouts or found.annealing)
        for vacuum, wanted in zip(vacua, matters, strict=True):
            if self.finished or not (wanted or unweighed):
                vacuum.tether = None

    def _matters(self) -> NDArray[np.bool_]:
        """The vacua that may be heavy enough to move a mean."""
        log_z, errors, centres, scales = columns(
            self.found.vacua, "log_z", "error", "centre", "scale"
        )
        if np.isnan(log_z).all():
            return np.arange(len(log_z)) == centres[:, 0].argmin()
        apart = 1 if self.absolute else leverage(centres, scales, int(np.nanargmax(log_z)))
        wanted = [bool(self.wanted.intersection(vacuum.names)) for vacuum in self.found.vacua]
        return (priority.largest_shares(log_z, errors) * apart > priority.NOTICEABLE) | wanted

    def result(self) -> Vacua | None:
        if not (found := self.found).vacua:
            if found.record.get("falls") or found.runaways or self.starts.falls:
                raise InputError(NO_WELL)
            return None
        record = {
            "method": "scouts",
            "starts": found.starts,
            "carried": found.carried,
            "vacua": len(found.vacua),
            "unstable": found.unstable,
            "runaways": found.runaways,
            "falls": False,
            "steps": self.steps,
            "reopened": found.reopened,
            "out_of_steps": found.exhausted,
            "unexplored": found.unexplored,
            **found.record,
            "audit_excess": auditing.excess(found, self.features),
        }
        vacua = result(found.vacua, self.features, record)
        return replace(vacua, symmetry=found.symmetry, well=found.well)

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps, "finished": self.finished, **to_tree(self.found)}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self.finished = state["steps"], state["finished"]
        self.found = from_tree(Found, state, partial(torch.tensor, device=self.target.device))
