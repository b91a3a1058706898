"""A run in progress: the sampler, and the counts that a checkpoint must hold."""

import time
from dataclasses import asdict, dataclass, field
from typing import Any, cast

import torch
from numpy.typing import NDArray

from torchmmc.analysis.occupancy import Known
from torchmmc.randomness import reseed
from torchmmc.runs.job import Job
from torchmmc.runs.measure import measure
from torchmmc.samplers.sampler import Sampler
from torchmmc.vacua.finder import Finder

# Numbers for `reseed`. The steps come after these.
START_NUMBERS, _BEGIN_NUMBERS, _FIRST_STEP_NUMBERS = range(3)

Row = dict[str, NDArray[Any]]


@dataclass
class Counts:
    begun: bool = False
    explored: int = 0  # steps of the search
    steps: int = 0
    divergences: int = 0  # after warm-up
    seconds: dict[str, float] = field(default_factory=lambda: {"warmup": 0.0, "sampling": 0.0})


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

    def advance(self) -> tuple[Row | None, dict[str, list[int]]]:
        """One step: its measurements if it is kept, and its [accepted, proposed] for each move."""
        number, run = self.counts.steps, self.job.run
        chance = self._reseed(_FIRST_STEP_NUMBERS + number)
        step = self.sampler.step(number, chance, self.generator)
        kept = number < run.warmup or (number + 1 - run.warmup) % run.thin == 0
        step.stats |= self.sampler.annotations() if kept else {}
        row = (
            measure(self.sampler.chains, step, self.job.observables, self.generator)
            if kept
            else None
        )

        proposals = self.sampler.count(step)
        self.counts.steps += 1
        if not self.warming_up and "diverging" in step.stats:
            self.counts.divergences += int(step.stats["diverging"].sum())
        self._charge_time()
        return row, proposals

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
        return {"counts": asdict(self.counts), **self.sampler.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self.sampler.restore(state)
        self.counts = Counts(**state["counts"])
