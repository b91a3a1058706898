"""A run in progress: the sampler, and the counts that a checkpoint must hold."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray

from torchmmc.analysis.draws import STATS
from torchmmc.analysis.occupancy import Known
from torchmmc.chains.many_steps import ManySteps
from torchmmc.chains.observables import observe
from torchmmc.randomness import reseed, step_seed
from torchmmc.runs.job import Job
from torchmmc.runs.measure import measure, on_host
from torchmmc.samplers.sampler import Sampler
from torchmmc.saving import from_tree, stored, to_tree
from torchmmc.vacua.finder import Finder

# Numbers for `reseed`. The steps come after these.
START_NUMBERS, _BEGIN_NUMBERS, _FIRST_STEP_NUMBERS = range(3)

Row = dict[str, NDArray[Any]]

_MOST_STEPS, _MOST_ENTRIES = 128, 2**18


class Done(NamedTuple):
    """A step from 1, its measurements if it is kept, and [accepted, proposed] for each move."""

    step: int
    row: Row | None
    proposals: dict[str, list[int]]


@dataclass
class Counts:
    begun: bool = stored("begun", False)
    explored: int = stored("explored", 0)  # steps of the search
    steps: int = stored("steps", 0)
    divergences: int = stored("divergences", 0)  # after warm-up
    seconds: dict[str, float] = stored("seconds", factory=lambda: {"warmup": 0.0, "sampling": 0.0})


class Simulation:
    def __init__(self, job: Job, sampler: Sampler, generator: torch.Generator) -> None:
        self.job = job
        self.sampler = sampler
        self.generator = generator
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

    def explore(self) -> str | None:
        """One step of the search and its name, or None once the search is over."""
        if self.counts.begun:
            return None
        task = self.sampler.explore(
            self._reseed(_BEGIN_NUMBERS, self.counts.explored), self.generator
        )
        self.counts.explored += task is not None
        self._charge_time()
        return task

    def start_clock(self) -> None:
        self._clock = time.perf_counter()

    def begin(self) -> None:
        if not self.counts.begun:
            self._reseed(_BEGIN_NUMBERS)
            self.sampler.begin(self.generator)
            self.counts.begun = True
            self._charge_time()

    def advance(self) -> list[Done]:
        """One step, or several where they can be made at once."""
        run, number = self.job.run, self.counts.steps
        seeds = run.seed or 0, run.stream or 0
        most = min(_MOST_STEPS, 1 + _MOST_ENTRIES // (run.chains * self.job.action.N))
        ahead = range(number, min(number + most, self.total))
        # A user's observable may draw on the step's generator, and need much memory.
        made = not self.sampler.setup.observer.needs_matrices and self.sampler.many_steps(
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
                self.sampler.chains.at(made.visited), self.sampler.setup.observer, self.generator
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
        kept = self._kept(number)
        measured = measure(self.sampler, step) if kept else {}
        diverging = [step.stats["diverging"]] if "diverging" in step.stats else []
        accepted = [outcome.accepted for own in step.outcomes.values() for outcome in own]
        arrays = iter(on_host([*measured.values(), *accepted, *diverging]))
        row = {name: next(arrays) for name in measured} if kept else None

        proposals = self.sampler.count(step, arrays)
        self.counts.steps += 1
        if diverging and not self.warming_up:
            self.counts.divergences += int(np.count_nonzero(next(arrays)))
        return Done(self.counts.steps, row, proposals)

    def _charge_time(self) -> None:
        """All time since the last call counts, so storage and logging are included."""
        before, self._clock = self._clock, time.perf_counter()
        self.counts.seconds["warmup" if self.warming_up else "sampling"] += self._clock - before

    def known(self, final: bool = False) -> Known | None:
        finder = cast(Finder | None, self.sampler.transitions.get(Finder.name))
        return finder.known(final) if finder else None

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
        return {"counts": to_tree(self.counts), **self.sampler.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.sampler.restore(state)
        self.counts = from_tree(Counts, state["counts"])
