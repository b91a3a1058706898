"""What every search by scouts knows: its candidates, and the starts that still wait."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.data import Array
from torchmmc.errors import NO_WELL, InputError
from torchmmc.hermitian import dot
from torchmmc.machine import require_memory
from torchmmc.saving import stored
from torchmmc.targets.target import Target
from torchmmc.targets.validation import offered_starts
from torchmmc.vacua.barriers import find_well
from torchmmc.vacua.features import Features
from torchmmc.vacua.sameness import Regions, no_barrier_between
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.sampled.scouts import DEEPER, RUNAWAY, Scouting
from torchmmc.vacua.sampled.starts import MOST_STARTS, Starts
from torchmmc.vacua.search import Findings, Start, Task
from torchmmc.vacua.vacua import Vacua, too_rough
from torchmmc.vacua.walkers import Walkers
from torchmmc.vacua.weights import priority

MOST_REOPENINGS = 2  # by chains that stray in warm-up
_MOST_SECOND_LOOKS = 2  # in a flat valley, scouts would drift for ever
_WIDEST = 1500.0  # the log of the range of doubles: no volume can give more for each coordinate
_RECORDS = 32  # of a vacuum that is taken up
_FLOOR_MARGIN = 1.4  # times its floor: the least error that a weight is refined to
_SCOUT_BYTES = 400, 60, 200  # for an entry: of any matrix, for each other matrix, for each site
_MOST_SCOUTS, _MOST_NODES = MOST_STARTS + 8, 24  # held at once: with offered starts; on a path


@dataclass
class Scouted(Findings):
    """The findings of a search by scouts.

    A subclass says how scouts walk in its space, and what is done with their vacua.

    Attributes:
        entered: how many candidates there have been.
        audits: how many have begun.
        second_looks: how often scouts that still drifted were sent on.
    """

    vacua: list[Candidate] = stored("vacua", factory=list)
    waiting: list[Start] = stored("waiting", factory=list)
    entered: int = stored("entered", 0)
    audits: int = stored("audits", 0)
    second_looks: int = stored("second_looks", 0)

    @staticmethod
    def require_memory(target: Target, device: torch.device) -> None:
        space, (each, for_matrix, for_site) = target.space, _SCOUT_BYTES
        needed = _MOST_SCOUTS * (each + for_matrix * space.count) + _MOST_NODES * for_site * (
            space.sites - 1
        )
        fix = f"lower {space.size_keys} or set sampler.search=false"
        require_memory(needed * space.count * space.N**2, device, fix)

    @property
    @abstractmethod
    def features(self) -> Features: ...

    @abstractmethod
    def walkers_at(self, points: Tensor, generator: torch.Generator) -> Walkers: ...

    def begin_watching(self, points: Tensor) -> None:
        """Scouts have sunk to these points, and their features are about to be recorded."""

    @abstractmethod
    def take(self, settled: list[Candidate], everyone: list[Candidate]) -> None:
        """Enter the vacua of the scouts that have come to rest, or those of all scouts."""

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.target.site)

    @property
    def unbounded(self) -> bool:
        return self.report.unbounded or self.starts.falls

    def fixed_starts(self, generator: torch.Generator) -> Tensor:
        """The starts that depend on nothing but the action and this generator."""
        space, scattered = self.target.space, Starts(self.target.site).scattered(generator)
        given = [space.from_given(x).view(space.shape) for x in scattered]
        return torch.stack([*offered_starts(self.target).values(), *given])

    def enter_all(self, new: list[Candidate]) -> None:
        for each in new:
            self.enter(each)
        self.prune()
        if self.report.flat:  # what was taken for a well may have been a place on the plain
            self.well = None
        elif self.unbounded and self.vacua:
            self.enclose()

    def prune(self) -> None:
        """Drop the candidates that have turned out to be no vacua."""

    def has_result(self) -> bool:
        """Whether there is a vacuum. Without one, an action that has no bottom is refused."""
        if self.unbounded and not self.vacua:
            raise InputError(NO_WELL)
        return bool(self.vacua)

    def enclose(self) -> None:
        """Put walls around the vacua of an action without a bottom.

        They are sought from typical draws. From one on the barrier they would stand too near.
        """
        space, self.report.falls, typical = self.target.space, True, list[Tensor]()
        for each in self.vacua:
            sites = space.shown(each.draws).reshape(-1, *self.target.site.space.shape)
            smaller = dot(sites, sites).argsort(stable=True)[: (len(sites) + 1) // 2]
            typical += sites[smaller[-2:]]
        self.well = find_well(self.target.site, typical)
        for each in self.vacua:
            inside = space.nearness(self.well, each.draws) < 1
            each.draws = each.draws[inside] if inside.any() else each.draws

    def take_well(self, held: Walkers | None) -> None:
        """Follow the verdict on a well.

        The walkers that it has `held` know a single vacuum better than scouts that keep falling.
        """
        if not held:
            self.vacua, self.waiting, self.report.falls = [], [], True
        elif len(self.vacua) < 2:
            self.begin_watching(held.points)
            vacuum = Candidate.of_walkers(held, self.features)
            vacuum.names, self.vacua = [name for each in self.vacua for name in each.names], []
            self.take([vacuum], [vacuum])

    def without_drifters(
        self, settled: list[Candidate], everyone: list[Candidate]
    ) -> list[Candidate]:
        """The candidates to enter now. Scouts that still drift wait to be sent on.

        They may be on their way out of a decaying vacuum, or back along a valley. Entered halfway,
        they would claim a part of the vacuum that they end in.
        """
        drifting = [each for each in everyone if each not in settled]
        if not (settled and drifting) or self.second_looks == _MOST_SECOND_LOOKS or self.spent:
            return everyone
        self.waiting += [Start(v.draws[0], name) for v in drifting for name in v.names or [""]]
        self.second_looks += 1
        return settled

    def take_up(self, vacua: Vacua) -> list[Task]:
        """Begin from an earlier search's result, and return the tasks that weigh it again.

        Each of its vacua gets the name `#` and its number.
        """
        self.well, self.entered = vacua.well, len(vacua)
        for k, (centre, scale) in enumerate(zip(vacua.centres, vacua.scales, strict=True)):
            draws = self.target.space.identity.new_tensor(vacua.draws[k])
            own = vacua.step_scales[k], [f"#{k}"], centre[-self.target.N :].tolist()
            # Its records only tell it from its copies, and a few draws would be too noisy for that.
            records = centre + scale * np.random.default_rng(k).normal(size=(_RECORDS, len(scale)))
            self.vacua.append(
                Candidate(draws, centre, scale, *own, records, number=k, expanded=True)
            )
        return []

    def aims(self, among: list[Candidate]) -> Array:
        """The error at which each vacuum is done."""
        wanted, found = self.request.wanted, []
        for each in among:
            aim = min((wanted[name] for name in each.names if name in wanted), default=priority.AIM)
            nodes = each.integration
            found.append(max(aim, _FLOOR_MARGIN * nodes.floor if nodes else 0))
        return np.array(found)

    def may_go_on(self, among: list[Candidate]) -> NDArray[np.bool_]:
        """Beyond the budget, only a weight whose error the run would warn of gets more work."""
        within = self.own_steps < self.request.budget or self.spent
        return too_rough(*columns(among, "log_z", "error")) | within

    def neediest(
        self, among: list[Candidate], errors: Array, steps: Array, matters: NDArray[np.bool_]
    ) -> int | None:
        """Which of these to weigh next, by the `errors` that more steps lower."""
        log_z, matters = columns(among, "log_z")[0], matters & self.may_go_on(among)
        return priority.neediest(
            log_z, errors, steps, matters, self.aims(among), self.request.rough
        )

    def regions(self) -> Regions:
        return Regions(self.features, *columns(self.vacua, "centre", "scale"))

    def enter(self, new: Candidate) -> None:
        """Add a vacuum unless it is known, or so high that no volume could give it weight."""
        lowest = min((known.centre[0] for known in self.vacua), default=math.inf)
        if new.centre[0] > lowest + _WIDEST * new.draws[0].numel():
            return
        new.audits, new.number, self.entered = self.audits, self.entered, self.entered + 1
        for index, known in enumerate(self.vacua):
            if known.is_like(new, self.features, by_marks=True):
                new.names = known.names = known.names + new.names
                scale = min(3 * new.scale[0], max(new.scale[0], known.scale[0]))
                if new.centre[0] < known.centre[0] - DEEPER * scale:
                    self.vacua[index] = new
                return
        for known in self.vacua if new.walled else ():
            if known.walled and self.are_parts_of_one(known.draws[0], new.draws[0]):
                known.widen(new)
                return
        self.vacua.append(new)

    def are_parts_of_one(self, one: Tensor, other: Tensor) -> bool:
        """Whether scouts that walls have slowed down at these draws are in one vacuum."""
        energy = self.target.fast_energy
        ceiling = float(energy(torch.stack([one, other])).max()) + 1
        return no_barrier_between(energy, one, other, ceiling)

    def scouts_for(self, starts: Sequence[Start], generator: torch.Generator) -> list[Task]:
        """The task of scouting the starts at which the action is finite, if there are any."""
        points = torch.stack([start.point for start in starts])
        finite = self.target.site.fast_energy(self.target.space.one_site(points)).isfinite()
        if not finite.any():
            return []
        self.report.starts += int(finite.sum())
        names = [[start.name] for start in itertools.compress(starts, finite.tolist())]
        limit = RUNAWAY**2 * float(dot(points[finite], points[finite]).clamp(min=1).max())
        return [Scouting(self.walkers_at(points[finite], generator), names, limit)]
