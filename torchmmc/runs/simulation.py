"""A run in progress: its search, its sampler, and all else that a checkpoint must hold."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.analysis.draws import NEARNESS, STATS, Chunk
from torchmmc.analysis.in_time import ESCAPED, LASTING
from torchmmc.analysis.precision import weight_aims
from torchmmc.backends.system import Steps
from torchmmc.backends.withdrawal import spoilt
from torchmmc.chains.chains import Chains
from torchmmc.chains.reach import reach
from torchmmc.data import FLATNESS
from torchmmc.moves.sampler import Sampler
from torchmmc.randomness import reseed
from torchmmc.runs.job import BEGIN_NUMBERS, FIRST_STEP_NUMBERS, START_NUMBERS, Job
from torchmmc.runs.length import Length
from torchmmc.runs.measurements import Done, Measurer, at_times
from torchmmc.runs.transfer import on_host
from torchmmc.runs.turns import Turns
from torchmmc.saving import from_tree, stored, to_tree
from torchmmc.targets.observables import Observer
from torchmmc.targets.variation import Variation
from torchmmc.vacua import placement
from torchmmc.vacua.methods import findings_type
from torchmmc.vacua.previews import with_previews
from torchmmc.vacua.refinement import has_gained, refined, refinement
from torchmmc.vacua.sameness import Regions
from torchmmc.vacua.search import Search
from torchmmc.vacua.tails import tail_shapes
from torchmmc.vacua.vacua import UNKNOWN, Vacua

log = logging.getLogger("torchmmc")

_MOST_STEPS = 128  # in one call
_MOST_WEIGHING = 50_000  # steps of refining the weights, which keep all their rows in memory


@dataclass
class Counts:
    begun: bool = stored("begun", False)
    steps: int = stored("steps", 0)
    divergences: int = stored("divergences", 0)  # after warm-up
    escaping: int = stored("escaping", 0)  # draws in a row with a chain far along a flat direction
    seconds: dict[str, float] = stored("seconds", factory=lambda: {"warmup": 0.0, "sampling": 0.0})


class Simulation:
    """A run in progress. Its `search` gives `vacua`, from which its `sampler` is built."""

    def __init__(
        self,
        job: Job,
        search: Search | None,
        sampler: Sampler,
        observer: Observer,
        generator: torch.Generator,
        variation: Variation | None = None,
    ) -> None:
        self.job, self.search, self.sampler = job, search, sampler
        self.observer, self.generator, self.variation = observer, generator, variation
        self.vacua: Vacua | None = None
        self.regions: Regions | None = None
        self.counts, self.turns = Counts(), Turns()
        self.length = Length(job.run, job.run.first_warmup)
        self._clock = time.perf_counter()
        self._waiting: list[Callable[[], Done]] = []

    @property
    def warming_up(self) -> bool:
        """Whether the latest step belonged to warm-up."""
        return self.counts.steps <= self.length.warmup

    def _reseed(self, *number: int) -> float:
        return reseed(self.generator, self.job.run.seed or 0, self.job.run.stream or 0, *number)

    def start_clock(self) -> None:
        self._clock = time.perf_counter()

    def advance_search(self, search: Search) -> str:
        refining = [self.length.weighed + 1] * bool(self.length.aims)
        task = search.step(self._reseed(BEGIN_NUMBERS, search.steps, *refining), self.generator)
        self._charge_time()
        return task

    def begin(self) -> None:
        """Take up the result of a search that has finished: place the chains and begin tuning."""
        if self.length.aims and self.search and self.vacua:
            self._take_weights(self.search, self.vacua)
        if self.counts.begun:
            return
        self._reseed(BEGIN_NUMBERS)
        vacua, chains = self.search.found.result() if self.search else None, self.sampler.chains
        self.search = self.search if vacua and vacua.sampled else None  # chains may reopen it
        placement.start(chains, vacua, self.job.searches(), self.generator)
        self._choose(placement.with_well_if_inside(vacua, chains))
        if vacua and vacua.search.unaudited and not self.counts.steps:
            log.warning(vacua.search.audit_text())
        if not self.counts.steps:
            self.sampler.begin(self.generator)
        self.counts.begun = True
        self._charge_time()

    def go_on(self, summary: dict[str, Any]) -> bool:
        """Plan what this summary lacks: finer weights, or else more steps. False ends the run."""
        wanted = weight_aims(summary, asdict(self.job.run))
        if not (wanted and self.vacua and self._weighing_steps > 0):
            return self.length.lengthen(summary)
        self.length.aims = [float(f"{aim:.3g}") for aim in wanted[0]]
        self.search, most = self._refinement(self.vacua), self._weighing_steps
        log.info("%s. So the vacua are weighed more finely, for up to %d steps", wanted[1], most)
        return True

    @property
    def _weighing_steps(self) -> int:
        """The steps that are left for refining the weights."""
        if (given := self.job.sampler.search_steps) and self.vacua:
            return min(given - self.vacua.search.steps, given - self.length.weighed)
        return min(self.job.run.limit, _MOST_WEIGHING) - self.length.weighed

    def _refinement(self, vacua: Vacua) -> Search:
        target, accelerated = self.sampler.target, self.job.sampler.fourier_acceleration
        own = target, vacua, self.length.aims, self._weighing_steps
        return refinement(cast(Any, findings_type(target)), *own, accelerated=accelerated)

    def _take_weights(self, search: Search, old: Vacua) -> None:
        """End a refinement. If it has hardly gained, no further one is made."""
        self.vacua = refined(old, search.found.result())
        gained = has_gained(old, self.vacua)
        self.length.weighed += search.steps if gained else search.found.request.limit
        self.length.aims, self.search = [], None

    def _choose(self, vacua: Vacua | None) -> None:
        sampler, chains = self.sampler, self.sampler.chains
        vacua = placement.with_occupied(vacua, chains) if sampler.needs_mass else vacua
        self.turns = Turns(placement.choose(vacua, chains, sampler.steered, sampler.needs_mass))
        if vacua and vacua.sampled and len(homes := self.turns.homes) > len(chains):
            self.turns.waiting = (
                placement.at_home(vacua, homes).unflatten(0, (-1, len(chains))).cpu().numpy()
            )
        self._take(vacua)

    def _take(self, vacua: Vacua | None) -> None:
        if vacua:
            self.vacua = replace(
                with_previews(vacua, self.observer, self.sampler.target),
                allotted=vacua.sampled and any(self.turns.homes),
                turn=self.turns.draws,
            )
            self.regions = placement.regions_of(vacua, self.sampler.target)
            self._place(self.vacua)

    def _place(self, vacua: Vacua) -> None:
        sampler = self.sampler
        uses = sampler.steered, sampler.needs_mass
        sampler.rebuild(placement.place(vacua, self.turns.chosen, sampler.target, *uses))

    def _end_window(self, done: int) -> None:
        """End a window of warm-up.

        A mass follows the chains, and a light vacuum must keep its chain until draws begin.
        """
        chains, last = self.sampler.chains, done == self.length.warmup
        if self.sampler.needs_mass and not last:
            self._choose(self.vacua)
        elif self.vacua and self.regions:
            position = chains.points().double()
            labels = self.regions.of(position)
            strays = position[torch.as_tensor(labels == UNKNOWN, device=position.device)]
            if len(strays) and self.search and not last and self.search.reopen(strays):
                log.info("search: %d chains are in no known vacuum, so it goes on", len(strays))
                self.counts.begun = False
            elif self.vacua.allotted:
                placement.send_home(
                    chains, self.vacua, self.turns.chosen, labels != self.turns.chosen
                )
        self.search = None if last else self.search
        self.sampler.end_window(done)

    def final_vacua(self) -> Vacua | None:
        """The vacua with the minima that the chains have ended in, which a summary must know."""
        vacua = placement.with_occupied(self.vacua, self.sampler.chains, late=True)
        return with_previews(vacua, self.observer, self.sampler.target) if vacua else None

    @property
    def can_converge(self) -> bool:
        """Whether the weight that the chains follow can be normalised, as far as is known."""
        if not (vacua := self.vacua):
            return True
        return bool(vacua.well) or not (vacua.search.flat or vacua.search.unbounded)

    def advance(self, record: Callable[[Done], None]) -> None:
        """Make one step or many. Those are measured and recorded while the next are made."""
        first = self.counts.steps
        turn, following = self.turns.at(first, self.length.warmup, self.job.run.thin)
        if self.vacua and turn != self.turns.current:
            self.turns.change(self.sampler.chains, turn)
            self._place(self.vacua)
        plan = self.sampler.plan(
            range(first, int(min(first + _MOST_STEPS, self.length.total, following)))
        )
        if plan:
            plan = replace(plan, meanwhile=partial(self.catch_up, record))
            steps, visited = self.sampler.many_steps(plan, self.generator)
            stats = steps.stats(self.sampler.target.has_walls)
            self.counts.divergences += int(stats["diverging"].sum())
            self.counts.steps += steps.length
            measure = functools.cache(partial(self._measured, steps, visited, stats, first))
            self._waiting.append(measure)
            if plan.system.backend.measures_at_once:
                measure()
        else:
            if len(self._waiting) > 1:
                self.catch_up(record)
            done = self._step()
            self._waiting.append(lambda: done)
        if len(self._waiting) == 1 and not plan:
            self.catch_up(record)
        self._charge_time()

    def catch_up(self, record: Callable[[Done], None]) -> None:
        """Record all steps that have been made."""
        waiting, self._waiting = self._waiting, []  # after a failure, none may follow a gap
        for measure in waiting:
            record(measure())
        self._charge_time()

    @property
    def _spectra(self) -> int:
        """One chain in so many keeps its eigenvalues. With no vacuum known, they label draws."""
        return (self.job.run.thin_spectra or 1) if self.vacua else 1

    def _kept(self, numbers: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which of these steps give draws. Steps count from 1."""
        warmup = self.length.warmup
        return (numbers <= warmup) | ((numbers - warmup) % self.job.run.thin == 0)

    def _measured(
        self, steps: Steps, visited: Chains, stats: dict[str, Tensor], first: int
    ) -> Done:
        run, length, chunk = self.job.run, steps.length, {}
        numbers = first + 1 + np.arange(length)
        if len(times := np.flatnonzero(self._kept(numbers))):
            measurer = Measurer(self.observer, self.regions, self._spectra, self.variation)
            before = (first - self.length.warmup) // run.thin
            chunk = measurer.chunk(visited, length, times, before, self._for_draws)
            chunk |= {
                STATS + name: values.cpu().numpy().reshape(-1, length)[:, times]
                for name, values in stats.items()
            }
        verdicts = {o.name: o.accepted.cpu().numpy().reshape(-1, length) for o in steps.outcomes}
        counts = {k: np.stack([v.sum(0), np.full(length, len(v))], 1) for k, v in verdicts.items()}
        return Done(first + length, numbers[times], chunk, counts, self._matrices(visited, numbers))

    def _matrices(self, visited: Chains, numbers: NDArray[np.int64]) -> Chunk | None:
        """The matrices to keep, of the states that the chains have visited in these steps.

        Chains that take turns count their own draws, so that no vacuum is always passed over.
        """
        run, space = self.job.run, visited.space
        if not (run.keep_matrices and space.kept_size):
            return None
        draws = (numbers - self.length.warmup) // run.thin - 1
        due = self.turns.own_numbers(draws) % run.keep_matrices == 0
        if not len(times := np.flatnonzero(self._kept(numbers) & (draws >= 0) & due)):
            return None
        points = space.kept(at_times(visited, len(numbers), times).state)
        return {"draw": draws[times], "packed": points.unflatten(0, (-1, len(times))).cpu().numpy()}

    def _for_draws(self, first: int) -> torch.Generator:
        """The random numbers for measuring a batch of draws, by the number of its first."""
        run, generator = self.job.run, torch.Generator(self.generator.device)
        reseed(generator, run.seed or 0, run.stream or 0, START_NUMBERS, 2, first)
        return generator

    def _step(self) -> Done:
        number = self.counts.steps
        drawing = number >= self.length.warmup
        regions, variation = (self.regions, self.variation) if drawing else (None, None)
        measurer = Measurer(self.observer, regions, self._spectra, variation)
        self._reseed(FIRST_STEP_NUMBERS + number)
        step = self.sampler.step(number, self.generator)
        if self.sampler.ends_window(number + 1):
            self._end_window(number + 1)
        kept, row = np.array([number + 1]), {}
        if len(kept := kept[self._kept(kept)]):
            row = measurer.row(self.sampler.chains, self.generator)
            if (chains := self.sampler.chains).well and drawing:
                row[NEARNESS] = chains.nearness()
            row |= {STATS + name: values for name, values in step.stats.items()}
        diverging = [step.stats["diverging"]] if "diverging" in step.stats else []
        accepted = [outcome.accepted for own in step.outcomes.values() for outcome in own]
        arrays = iter(on_host([*row.values(), *accepted, *diverging]))
        chunk = measurer.labelled({name: next(arrays)[:, None] for name in row})

        proposals = self.sampler.count(step, arrays)
        self.counts.steps += 1
        if diverging and not self.warming_up:
            self.counts.divergences += int(np.count_nonzero(next(arrays)))
        if FLATNESS in chunk:
            self._watch_for_escapes(bool((chunk[FLATNESS] > ESCAPED).any()))
        counts = {name: np.array([pair]) for name, pair in proposals.items()}
        matrices = self._matrices(self.sampler.chains, np.array([number + 1]))
        return Done(number + 1, kept, chunk, counts, matrices)

    def _watch_for_escapes(self, far: bool) -> None:
        """End a run whose chains have escaped: it has no means, and its steps get ever slower."""
        self.counts.escaping = (self.counts.escaping + 1) * far
        if self.counts.escaping == 2 * LASTING:
            self.length.end_after(self.counts.steps, LASTING)
            self.sampler.warm_up_until(self.length.warmup)

    def _charge_time(self) -> None:
        """Count all time since the last call, so that storage and logging are included."""
        before, self._clock = self._clock, time.perf_counter()
        searching = self.warming_up or self.length.aims
        self.counts.seconds["warmup" if searching else "sampling"] += self._clock - before

    def reach(self, name: str, entry: tuple[int, ...], side: int, drawn: float) -> float:
        """How far an observable can go, as `chains/reach.py` finds it.

        Without a search, the rays have yet to be followed.
        """
        chains = self.sampler.chains
        with contextlib.suppress(Exception):  # far from where it is meant for, it may refuse
            point = chains.points()[0].double()
            if self.vacua or name not in tail_shapes(self.observer, chains.target, point):
                return reach(chains, self.observer, name, entry, side, drawn)
        return math.inf

    def facts(self) -> dict[str, Any]:
        """The part of the summary that does not come from the draws."""
        return {
            "steps": max(0, self.counts.steps - self.length.warmup),
            "acceptance": self.sampler.acceptance(),
            "divergences": self.counts.divergences,
            "escapes": self.sampler.escape_rate(),
            "seconds": dict(self.counts.seconds),
            "compiled": self.sampler.chains.target.status,
            "parameters": self.sampler.parameters(),
        }

    def state(self) -> dict[str, Any]:
        return {
            "counts": to_tree(self.counts),
            "length": to_tree(self.length),
            "search": to_tree(self.search),
            "vacua": to_tree(self.vacua),
            "turns": to_tree(self.turns),
            "withdrawn": spoilt(),
            **self.sampler.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.counts = from_tree(Counts, state["counts"])
        self.length = from_tree(
            Length, to_tree(self.length) | state.get("length", {}), run=self.job.run
        )
        self.sampler.warm_up_until(self.length.warmup)
        self.turns = from_tree(Turns, state["turns"])
        self._take(from_tree(Vacua | None, state["vacua"]))
        if self.length.aims and self.vacua:
            self.search = self._refinement(self.vacua)
        if self.search and state["search"]:
            self.search.restore(state["search"])
        elif self.counts.begun:
            self.search = None
        self.sampler.restore(state)
