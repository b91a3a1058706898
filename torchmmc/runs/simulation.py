"""A run in progress: its search, its sampler, and all else that a checkpoint must hold."""

import contextlib
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchmmc.analysis.draws import STATS
from torchmmc.chains.base import Chains
from torchmmc.chains.bounds import is_bounded
from torchmmc.chains.many_steps import ManySteps
from torchmmc.randomness import reseed, step_seed
from torchmmc.runs.job import Job
from torchmmc.runs.measurements import Done, Measurer
from torchmmc.runs.transfer import on_host
from torchmmc.samplers.sampler import Sampler
from torchmmc.saving import from_tree, stored, to_tree
from torchmmc.targets.observables import Observer
from torchmmc.vacua import placement
from torchmmc.vacua.previews import with_previews
from torchmmc.vacua.search import Search
from torchmmc.vacua.vacua import Vacua, audit_text

log = logging.getLogger("torchmmc")

# Numbers for `reseed`. The steps come after these.
START_NUMBERS, _BEGIN_NUMBERS, _FIRST_STEP_NUMBERS = range(3)

_MOST_STEPS = 128  # in one call


@dataclass
class Counts:
    begun: bool = stored("begun", False)
    steps: int = stored("steps", 0)
    divergences: int = stored("divergences", 0)  # after warm-up
    seconds: dict[str, float] = stored("seconds", factory=lambda: {"warmup": 0.0, "sampling": 0.0})


class Simulation:
    """The way of the data: `search` gives `vacua`, whose placement `sampler` is built from."""

    def __init__(
        self,
        job: Job,
        search: Search | None,
        sampler: Sampler,
        observer: Observer,
        generator: torch.Generator,
    ) -> None:
        self.job, self.search, self.sampler = job, search, sampler
        self.observer, self.generator = observer, generator
        self.vacua: Vacua | None = None
        self.counts = Counts()
        self._clock = time.perf_counter()
        self._key = step_seed(job.run.seed or 0, job.run.stream or 0, START_NUMBERS, 1)[0] >> 1
        self._waiting: list[Callable[[], Done]] = []

    @property
    def total(self) -> int:
        return self.job.run.warmup + self.job.run.steps

    @property
    def warming_up(self) -> bool:
        """Whether the latest step belonged to warm-up."""
        return self.counts.steps <= self.job.run.warmup

    def _reseed(self, *number: int) -> float:
        return reseed(self.generator, self.job.run.seed or 0, self.job.run.stream or 0, *number)

    def start_clock(self) -> None:
        self._clock = time.perf_counter()

    def advance_search(self, search: Search) -> str:
        task = search.step(self._reseed(_BEGIN_NUMBERS, search.steps), self.generator)
        self._charge_time()
        return task

    def begin(self) -> None:
        """Once the search is finished."""
        if not self.counts.begun:
            self._reseed(_BEGIN_NUMBERS)
            vacua, self.search = self.search.result() if self.search else None, None
            placement.start(self.sampler.chains, vacua, self.job.searches(), self.generator)
            self._place(placement.with_well_if_inside(vacua, self.sampler.chains))
            if vacua and "audit_needs" in vacua.search:
                log.warning(audit_text(vacua.search))
            self.sampler.begin(self.generator)
            self.counts.begun = True
            self._charge_time()

    def _place(self, vacua: Vacua | None, chosen: list[int] | None = None) -> None:
        sampler = self.sampler
        uses = sampler.steered, sampler.needs_mass
        if chosen is None:
            vacua = placement.with_occupied(vacua, sampler.chains) if sampler.needs_mass else vacua
            chosen = placement.choose(vacua, sampler.chains, *uses)
        if vacua:
            allotted = vacua.sampled and any(chosen)
            self.vacua = replace(with_previews(vacua, self.observer), allotted=allotted)
            sampler.rebuild(placement.place(vacua, chosen, sampler.target, *uses))

    def _end_window(self, done: int) -> None:
        """A mass follows the chains, and a light vacuum must keep its chain until draws begin."""
        if self.sampler.needs_mass and done < self.job.run.warmup:
            self._place(self.vacua)
        elif self.vacua and self.vacua.allotted:
            homes = self.sampler.setup.placement.chosen
            placement.send_home(self.sampler.chains, self.vacua, homes)
        self.sampler.end_window(done)

    def finish(self) -> None:
        """The summary must know the minima that the chains have ended in."""
        if self.sampler.target.on_eigenvalues:
            vacua = placement.with_occupied(self.vacua, self.sampler.chains, late=True)
            self.vacua = with_previews(vacua, self.observer) if vacua else None

    def advance(self, record: Callable[[Done], None]) -> None:
        """One step, or many. Those are measured and recorded while the next many are made."""
        first = self.counts.steps
        # A user's observable of eigenvalue chains draws on the step's generator.
        possible = self.sampler.chains.holds_matrices or not self.observer.needs_matrices
        ahead = range(first, min(first + _MOST_STEPS, self.total))
        plan = self.sampler.plan(ahead, self._key) if possible else None
        meanwhile = partial(self.catch_up, record)
        if made := plan and self.sampler.many_steps(replace(plan, meanwhile=meanwhile)):
            stats = made.stats(self.sampler.target.has_walls)
            self.counts.divergences += int(stats["diverging"].sum())
            self.counts.steps += made.accepted.shape[1]
            self._waiting.append(partial(self._measured, made, first))
        else:
            if len(self._waiting) > 1:
                self.catch_up(record)
            done = self._step()
            self._waiting.append(lambda: done)
        if len(self._waiting) == 1 and not made:
            self.catch_up(record)
        self._charge_time()

    def catch_up(self, record: Callable[[Done], None]) -> None:
        """Record all steps that have been made."""
        waiting, self._waiting = self._waiting, []  # after a failure, none may follow a gap
        for measure in waiting:
            record(measure())
        self._charge_time()

    def _kept(self, numbers: NDArray[np.int64]) -> NDArray[np.bool_]:
        """They count from 1."""
        run = self.job.run
        return (numbers <= run.warmup) | ((numbers - run.warmup) % run.thin == 0)

    def _measured(self, made: ManySteps[Chains], first: int) -> Done:
        run, (chains, length) = self.job.run, made.accepted.shape
        numbers = first + 1 + np.arange(length)
        times, before = np.flatnonzero(self._kept(numbers)), (first - run.warmup) // run.thin
        chunk = Measurer(self.observer, self.vacua).chunk(made, times, before) if len(times) else {}
        counts = {
            k: np.stack([v.sum(0), np.full(length, chains)], 1) for k, v in made.moves.items()
        }
        return Done(first + length, numbers[times], chunk, counts)

    def _step(self) -> Done:
        number, measurer = self.counts.steps, Measurer(self.observer, self.vacua)
        chance = self._reseed(_FIRST_STEP_NUMBERS + number)
        step = self.sampler.step(number, chance, self.generator)
        if self.sampler.ends_window(number + 1):
            self._end_window(number + 1)
        kept, row = np.array([number + 1]), {}
        if len(kept := kept[self._kept(kept)]):
            row = measurer.row(self.sampler.chains, self.generator)
            row |= {STATS + name: values for name, values in step.stats.items()}
        diverging = [step.stats["diverging"]] if "diverging" in step.stats else []
        accepted = [outcome.accepted for own in step.outcomes.values() for outcome in own]
        arrays = iter(on_host([*row.values(), *accepted, *diverging]))
        chunk = measurer.labelled({name: next(arrays)[:, None] for name in row})

        proposals = self.sampler.count(step, arrays)
        self.counts.steps += 1
        if diverging and not self.warming_up:
            self.counts.divergences += int(np.count_nonzero(next(arrays)))
        return Done(number + 1, kept, chunk, {k: np.array([v]) for k, v in proposals.items()})

    def _charge_time(self) -> None:
        """All time since the last call counts, so storage and logging are included."""
        before, self._clock = self._clock, time.perf_counter()
        self.counts.seconds["warmup" if self.warming_up else "sampling"] += self._clock - before

    def is_bounded(self, name: str, drawn: tuple[float, float]) -> bool:
        with contextlib.suppress(Exception):  # far from where it is meant for, it may refuse
            return is_bounded(self.sampler.chains, self.observer, name, drawn)
        return False

    def facts(self) -> dict[str, Any]:
        """The part of the summary that does not come from the draws."""
        return {
            "steps": max(0, self.counts.steps - self.job.run.warmup),
            "acceptance": self.sampler.acceptance(),
            "divergences": self.counts.divergences,
            "escapes": self.sampler.escape_rate(),
            "seconds": dict(self.counts.seconds),
            "compiled": self.sampler.chains.compilation.status,
            "parameters": self.sampler.parameters(),
        }

    def state(self) -> dict[str, Any]:
        return {
            "counts": to_tree(self.counts),
            "search": self.search.state() if self.search else None,
            "vacua": to_tree(self.vacua),
            "chosen": self.sampler.setup.placement.chosen,
            **self.sampler.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.counts = from_tree(Counts, state["counts"])
        if self.counts.begun:
            self.search = None
            self._place(from_tree(Vacua | None, state["vacua"]), state["chosen"])
        elif self.search and state["search"]:
            self.search.restore(state["search"])
        self.sampler.restore(state)
