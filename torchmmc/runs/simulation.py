"""A run in progress: its search, its sampler, and all else that a checkpoint must hold."""

import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.analysis.draws import STATS
from torchmmc.chains.many_steps import ManySteps
from torchmmc.chains.observables import observe
from torchmmc.moves.transition import Step
from torchmmc.randomness import reseed, step_seed
from torchmmc.runs.job import Job
from torchmmc.runs.transfer import on_host
from torchmmc.samplers.sampler import Sampler
from torchmmc.saving import from_tree, stored, to_tree
from torchmmc.targets.observables import Observer
from torchmmc.vacua import placement
from torchmmc.vacua.features import features
from torchmmc.vacua.previews import with_previews
from torchmmc.vacua.search import Search
from torchmmc.vacua.vacua import Vacua

# Numbers for `reseed`. The steps come after these.
START_NUMBERS, _BEGIN_NUMBERS, _FIRST_STEP_NUMBERS = range(3)

Row = dict[str, NDArray[Any]]

_MOST_STEPS, _MOST_ENTRIES = 128, 2**18
_VACUUM = STATS + "vacuum"


class Done(NamedTuple):
    """A step from 1, its measurements if it is kept, and [accepted, proposed] for each move."""

    step: int
    row: Row | None
    proposals: dict[str, list[int]]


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
            self._place(vacua)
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
            vacua = placement.with_occupied(self.vacua, self.sampler.chains)
            self.vacua = with_previews(vacua, self.observer) if vacua else None

    def advance(self) -> list[Done]:
        """One step, or several where they can be made at once."""
        run, number = self.job.run, self.counts.steps
        seeds = run.seed or 0, run.stream or 0
        most = min(_MOST_STEPS, 1 + _MOST_ENTRIES // (run.chains * self.job.action.N))
        ahead = range(number, min(number + most, self.total))
        # A user's observable may draw on the step's generator, and need much memory.
        made = not self.observer.needs_matrices and self.sampler.many_steps(
            ahead, lambda n: step_seed(*seeds, _FIRST_STEP_NUMBERS + n)
        )
        done = self._measured(made) if made else [self._step()]
        self._charge_time()
        return done

    def _kept(self, number: int) -> bool:
        run = self.job.run
        return number < run.warmup or (number + 1 - run.warmup) % run.thin == 0

    def _measured(self, made: ManySteps) -> list[Done]:
        accepted, errors, done = made.accepted, made.energy_errors, []
        series = {
            name: values.numpy().reshape(*accepted.shape, *values.shape[1:])
            for name, values in observe(
                self.sampler.chains.at(made.visited), self.observer, self.generator
            ).items()
        }
        stats = {"accepted": accepted, "diverging": made.diverged}
        series |= {STATS + k: values for k, values in (stats | {"energy_error": errors}).items()}
        self.counts.divergences += int(stats["diverging"].sum())
        for index, count in enumerate(accepted.sum(1).tolist()):
            row = (
                {k: v[index] for k, v in series.items()} if self._kept(self.counts.steps) else None
            )
            self.counts.steps += 1
            done.append(Done(self.counts.steps, row, {"hmc": [count, accepted.shape[1]]}))
        return done

    def _step(self) -> Done:
        number = self.counts.steps
        chance = self._reseed(_FIRST_STEP_NUMBERS + number)
        step = self.sampler.step(number, chance, self.generator)
        if self.sampler.ends_window(number + 1):
            self._end_window(number + 1)
        measured = self._measure(step) if self._kept(number) else {}
        diverging = [step.stats["diverging"]] if "diverging" in step.stats else []
        accepted = [outcome.accepted for own in step.outcomes.values() for outcome in own]
        arrays = iter(on_host([*measured.values(), *accepted, *diverging]))
        row = {name: next(arrays) for name in measured}
        if self.vacua and _VACUUM in row:
            row[_VACUUM] = self.vacua.label(row[_VACUUM]).astype(np.int32)

        proposals = self.sampler.count(step, arrays)
        self.counts.steps += 1
        if diverging and not self.warming_up:
            self.counts.divergences += int(np.count_nonzero(next(arrays)))
        return Done(self.counts.steps, row or None, proposals)

    def _measure(self, step: Step) -> dict[str, Tensor]:
        """One row of every series. For the vacuum it has the features, which the host labels."""
        chains = self.sampler.chains
        row = observe(chains, self.observer, step.generator)
        row |= {STATS + name: values for name, values in step.stats.items()}
        if self.vacua and self.vacua.sampled and len(self.vacua) > 1:
            row[_VACUUM] = features(chains.target, chains.position())
        return row

    def _charge_time(self) -> None:
        """All time since the last call counts, so storage and logging are included."""
        before, self._clock = self._clock, time.perf_counter()
        self.counts.seconds["warmup" if self.warming_up else "sampling"] += self._clock - before

    def facts(self) -> dict[str, Any]:
        """The part of the summary that does not come from the draws."""
        return {
            "steps": max(0, self.counts.steps - self.job.run.warmup),
            "acceptance": self.sampler.acceptance(),
            "divergences": self.counts.divergences,
            "seconds": dict(self.counts.seconds),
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
