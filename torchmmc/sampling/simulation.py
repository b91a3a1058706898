"""A run in progress: the sampler, its warm-up, and the counts that a checkpoint must hold."""

import time
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from numpy.typing import NDArray

from torchmmc.randomness import reseed
from torchmmc.sampling.job import Job
from torchmmc.sampling.measure import measure
from torchmmc.sampling.sampler import Sampler, Step
from torchmmc.vacua.catalogue import Catalogue
from torchmmc.warmup.schedule import Warmup

# Numbers for `reseed`. The steps come after these.
START_NUMBERS, _BEGIN_NUMBERS, _FIRST_STEP_NUMBERS = range(3)

Row = dict[str, NDArray[Any]]


@dataclass
class Counts:
    """`proposals` maps a move's name to [accepted, proposed]; it and `divergences` skip warm-up."""

    begun: bool = False
    steps: int = 0
    divergences: int = 0
    proposals: dict[str, list[int]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=lambda: {"warmup": 0.0, "sampling": 0.0})


def tally(proposals: dict[str, list[int]], more: dict[str, list[int]]) -> None:
    for name, (accepted, proposed) in more.items():
        total = proposals.setdefault(name, [0, 0])
        total[0] += accepted
        total[1] += proposed


class Simulation:
    def __init__(self, job: Job, sampler: Sampler, generator: torch.Generator) -> None:
        self.job = job
        self.sampler = sampler
        self.generator = generator
        self.warmup = Warmup(sampler, job.run.warmup)
        self.counts = Counts()
        self._clock = time.perf_counter()

    @property
    def total(self) -> int:
        return self.job.run.warmup + self.job.run.steps

    @property
    def warming_up(self) -> bool:
        """Whether the latest step belonged to warm-up."""
        return self.counts.steps <= self.job.run.warmup

    def _reseed(self, number: int) -> float:
        return reseed(self.generator, self.job.run.seed or 0, self.job.run.stream or 0, number)

    def begin(self) -> None:
        self._clock = time.perf_counter()
        if not self.counts.begun:
            self._reseed(_BEGIN_NUMBERS)
            self.warmup.begin(self.generator)
            self.counts.begun = True
            self._charge_time()

    def advance(self) -> tuple[Row | None, dict[str, list[int]]]:
        """One step: its measurements if it is kept, and its [accepted, proposed] for each move."""
        number, run = self.counts.steps, self.job.run
        chance = self._reseed(_FIRST_STEP_NUMBERS + number)
        stepper = self.warmup if number < run.warmup else self.sampler
        step = stepper.step(number, chance, self.generator)
        kept = number < run.warmup or (number + 1 - run.warmup) % run.thin == 0
        row = (
            measure(self.sampler.chains, step, self.job.observables, self.generator)
            if kept
            else None
        )

        proposals = _proposals(step)
        self.counts.steps += 1
        if not self.warming_up:
            tally(self.counts.proposals, proposals)
            if step.trajectory:
                self.counts.divergences += int(step.trajectory.diverged.sum())
        self._charge_time()
        return row, proposals

    def _charge_time(self) -> None:
        """All time since the last call counts, so storage and logging are included."""
        before, self._clock = self._clock, time.perf_counter()
        self.counts.seconds["warmup" if self.warming_up else "sampling"] += self._clock - before

    def catalogue(self, final: bool = False) -> Catalogue | None:
        guide = self.warmup.guide
        if guide is None:
            return None
        return guide.surveyed() if final else guide.catalogue

    def facts(self) -> dict[str, Any]:
        """The part of the summary that does not come from the draws."""
        counts, parameters, recipe = self.counts, self.sampler.parameters, self.sampler.recipe
        tuned: dict[str, Any] = {}
        if recipe.hmc:
            tuned |= {
                "integrator": self.sampler.integrator,
                "step_size": parameters.step_size,
                "leapfrog_steps": parameters.leapfrog_steps,
            }
        if recipe.eigenvalue_moves in ("exact", "paper"):
            tuned |= {**parameters.cluster, "cluster_interval": parameters.cluster_interval}
        return {
            "steps": max(0, counts.steps - self.job.run.warmup),
            "acceptance": {name: a / proposed for name, (a, proposed) in counts.proposals.items()},
            "divergences": counts.divergences,
            "seconds": dict(counts.seconds),
            "parameters": tuned,
        }

    def state(self) -> dict[str, Any]:
        chains = {name: t.cpu().numpy() for name, t in self.sampler.chains.state().items()}
        return {"counts": asdict(self.counts), "chains": chains, "warmup": self.warmup.state()}

    def restore(self, state: dict[str, Any]) -> None:
        device = self.generator.device
        self.sampler.chains.restore(
            {name: torch.tensor(array, device=device) for name, array in state["chains"].items()}
        )
        self.warmup.restore(state["warmup"])
        self.counts = Counts(**state["counts"])


def _proposals(step: Step) -> dict[str, list[int]]:
    proposals: dict[str, list[int]] = {}
    if step.outcomes:
        accepted = torch.stack([outcome.accepted for outcome in step.outcomes])
        for outcome, count in zip(step.outcomes, accepted.sum(1).tolist(), strict=True):
            tally(proposals, {outcome.name: [count, accepted.shape[1]]})
    return proposals
