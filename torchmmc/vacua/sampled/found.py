"""All that a search by sampling has found so far, and the work that it has under way."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.saving import stored
from torchmmc.spaces.well import Well
from torchmmc.targets.target import Target
from torchmmc.vacua.audit.annealing import Annealing
from torchmmc.vacua.audit.audit import SKIPPED
from torchmmc.vacua.distances import separation
from torchmmc.vacua.features import Features
from torchmmc.vacua.regions import SAME, Regions, told_apart
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.sampled.scouts import DEEPER, Scouts
from torchmmc.vacua.symmetry import Symmetry
from torchmmc.vacua.weights.priority import COARSE_STEPS, hopeless

LEAKY = 0.05  # of the steps of a tether's free nodes
_WIDEST = 1500.0  # the log of the range of doubles


@dataclass
class Found:
    """
    Attributes:
        current: the vacuum that is being weighed.
        waiting: further starts.
        witnesses: draws at which a symmetry has failed.
        audited: the last audit's log Z and its error, with some of its particles in `ends`.
        judged: the number of audits that have their verdict in `record`.
        descents: the number of audits by quick descents.
        rarest: the least share of the last one's descents that led to a new start.
        needs_total: whether the audit needs log Z, even of a single vacuum.
    """

    vacua: list[Candidate] = stored("vacua", factory=list)
    scouts: Scouts | None = stored("scouts", None)
    start_names: list[str] = stored("seed_names", factory=list)
    current: int | None = stored("current", None)
    waiting: list[Tensor] = stored("escapees", factory=list)
    symmetry: Symmetry | None = stored("symmetry", None)
    witnesses: list[Tensor] = stored("witnesses", factory=list)
    well: Well | None = stored("well", None)
    annealing: Annealing | None = stored("annealing", None)
    audited: list[float] | None = stored("audited", None)
    ends: Tensor | None = stored("ends", None)
    audits: int = stored("audits", 0)
    judged: int = stored("judged", 0)
    descents: int = stored("descents", 0)
    rarest: float = stored("rarest", 1.0)
    needs_total: bool = stored("needs_total", False)
    record: dict[str, Any] = stored("record", factory=lambda: {"audit": SKIPPED})
    starts: int = stored("starts", 0)
    carried: int = stored("carried", 0)
    unstable: int = stored("unstable", 0)
    runaways: int = stored("runaways", 0)
    reopened: int = stored("reopened", 0)
    exhausted: bool = stored("exhausted", False)
    unexplored: bool = stored("unexplored", False)

    def regions(self, features: Features) -> Regions:
        return Regions(features, *columns(self.vacua, "centre", "scale"))

    def enter(self, features: Features, new: Candidate) -> None:
        """Add a vacuum unless it is known, or so high that no volume could give it weight."""
        lowest = min((known.centre[0] for known in self.vacua), default=math.inf)
        if new.centre[0] > lowest + _WIDEST * new.draws[0].numel():
            return
        new.audits = self.audits
        for index, known in enumerate(self.vacua):
            if look_alike(features, known, new) and not told_apart(
                features, known.records, new.records
            ):
                new.names = known.names = known.names + new.names
                if new.centre[0] < known.centre[0] - DEEPER * min(
                    3 * new.scale[0], max(new.scale[0], known.scale[0])
                ):
                    self.vacua[index] = new
                return
        for known in self.vacua if new.walled else ():
            if known.walled and _level_between(features.target, known.draws[0], new.draws[0]):
                known.widen(new)
                return
        self.vacua.append(new)

    def dismiss_hopeless(self) -> None:
        """Those that are far above the heaviest in S count as weighed, with a large error."""
        if not (weighed := [each for each in self.vacua if each.steps]):
            return
        top = max(weighed, key=lambda each: each.log_z)
        for each in (each for each in self.vacua if not each.steps):
            rise = each.centre[0] - top.centre[0]
            if error := hopeless(rise, each.step_size / top.step_size, each.draws[0].numel()):
                each.log_z, each.error, each.steps = top.log_z - rise, error, COARSE_STEPS

    def remove(self, gone: list[Candidate]) -> None:
        """A vacuum that leaked may have gained room, and is weighed again."""
        current = None if self.current is None else self.vacua[self.current]
        self.vacua = [each for each in self.vacua if each not in gone]
        self.current = self.vacua.index(current) if current in self.vacua else None
        for other in self.vacua:
            if other is not current and other.tether and other.tether.leak() > LEAKY:
                other.forget_weight()


def look_alike(features: Features, one: Candidate, other: Candidate) -> bool:
    """In their invariants, as copies do."""
    scale = np.minimum(*np.sort([one.scale, other.scale], 0) * [[3], [1]])
    return bool(separation(*map(features.invariants, (one.centre, other.centre, scale))) < SAME)


def _level_between(target: Target, one: Tensor, other: Tensor) -> bool:
    """Whether S has no wall and no barrier on the straight way between two packed draws."""
    shares = torch.linspace(0, 1, 33, dtype=one.dtype, device=one.device)
    energies = target.fast_energy(one + torch.tensordot(shares, other - one, 0))
    return bool((energies < energies[[0, -1]].max() + 1).all())
