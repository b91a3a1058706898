"""The search for vacua: a queue of tasks that add to one set of findings.

A *vacuum* is a region of configurations that HMC does not leave. The search goes step by step, so
that it can show progress, be saved and be interrupted. Each task holds its own state, and says what
takes its place at the head of the queue.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.chains.chains import Chains
from torchmmc.saving import Tagged, from_tree, stored, to_tree
from torchmmc.spaces.well import Well
from torchmmc.targets.target import Target
from torchmmc.vacua.report import Report
from torchmmc.vacua.vacua import Vacua

log = logging.getLogger("torchmmc")


@dataclass(frozen=True)
class Start:
    """A point from which to look for a vacuum. A vacuum lists the names of those that led to it."""

    point: Tensor = stored("point")
    name: str = stored("name", "")


@dataclass(frozen=True)
class Request:
    """What a search is asked for.

    Attributes:
        budget: the steps after which it does only what it would otherwise warn of. With none, the
            search only describes a run, and so refuses no action.
        limit: the most steps, but the first scouts always finish.
        starts: besides its own and the action's.
        carried: nearby actions with their vacua. They stand in for an audit.
        between: whether the action lies between those, which then replace all other starts.
        accelerated: whether to learn masses.
        precise: false where only the order of the weights is wanted.
        absolute: whether log Z itself is wanted, even of a single vacuum.
        rough: true for a point of a diagram, which weighs only what can compete, and less finely.
        wanted: the errors to which vacua are weighed, however light they are, by their starts.
        explores: whether to try starts of its own, and to audit the result.
    """

    budget: int
    limit: int
    starts: Sequence[Start] = ()
    carried: Sequence[tuple[Action, Vacua]] = ()
    between: bool = False
    accelerated: bool = True
    precise: bool = True
    absolute: bool = False
    rough: bool = False
    wanted: Mapping[str, float] = field(default_factory=dict)
    explores: bool = True


class Task(Tagged):
    """One piece of a search's work, as a dataclass that holds its own state.

    A task that only plans other tasks is `doing` nothing, and costs no step.
    """

    doing = ""

    def advance(self, found: Any, chance: float, generator: torch.Generator) -> Sequence["Task"]:
        """Make one step, and return the tasks that come next: itself, if it is to go on.

        `chance` is uniform, and comes from the host.
        """
        raise NotImplementedError


@dataclass
class Findings(ABC):
    """All that is known so far. Each way of searching has a subclass, which sets its tasks.

    Attributes:
        has_scouts: whether it samples its vacua, and does not only minimise.
        describes_any_run: whether it is so cheap that every sampler has it made.
        well: what chains must not leave, if the action has no bottom.
    """

    target: Target
    request: Request
    report: Report = stored("report", factory=Report)
    well: Well | None = stored("well", None)

    has_scouts, describes_any_run = True, False

    @staticmethod
    @abstractmethod
    def require_memory(target: Target, device: torch.device) -> None: ...

    @abstractmethod
    def first_tasks(self) -> list[Task]: ...

    @abstractmethod
    def result(self) -> Vacua | None:
        """The vacua, or None if none was found."""

    def tasks_for(self, strays: Tensor) -> list[Task]:
        """The tasks that follow up on chains in no known vacuum, if there are such."""
        return []

    @staticmethod
    def completed(vacua: Vacua | None, chains: Chains, late: bool) -> Vacua | None:
        """A result with the vacua added that these chains are in. `late` is after warm-up."""
        return vacua

    @property
    def most_steps(self) -> int | None:
        return self.request.limit

    @property
    def own_steps(self) -> int:
        """The steps that count against the budget and the limit."""
        return self.report.steps

    @property
    def spent(self) -> bool:
        return self.own_steps >= self.request.limit


class Search:
    def __init__(self, found: Findings, queue: list[Task] | None = None) -> None:
        self.found, self.queue = found, queue or found.first_tasks()

    @property
    def steps(self) -> int:
        return self.found.report.steps

    @property
    def finished(self) -> bool:
        return not self.queue

    def step(self, chance: float, generator: torch.Generator) -> str:
        """Plan, work for one step, and plan again. It returns what it was doing."""
        if (device := self.found.target.device) != generator.device:
            generator = torch.Generator(device).manual_seed(int(chance * 2**32))
        before, request = self.found.own_steps, self.found.request
        self.found.report.steps += 1
        doing = ""
        while self.queue and not (doing and self.queue[0].doing):
            task = self.queue[0]
            self.queue[:1] = task.advance(self.found, chance, generator)
            doing = doing or task.doing
        if before <= request.budget < min(self.found.own_steps, request.limit):
            log.info("search: still %s, so it goes on for up to %d steps", doing, request.limit)
        return doing or "planning"

    def reopen(self, strays: Tensor) -> bool:
        """Go on from points that are in no known vacuum, if that is possible."""
        self.queue += self.found.tasks_for(strays)
        return not self.finished

    def to_tree(self) -> dict[str, Any]:
        return {"found": to_tree(self.found), "queue": to_tree(self.queue)}

    def restore(self, tree: dict[str, Any]) -> None:
        """Take up a saved search. Without a queue it begins again, with what it had found."""
        old, tensor = self.found, partial(torch.tensor, device=self.found.target.device)
        self.found = from_tree(
            type(old), tree["found"], tensor, target=old.target, request=old.request
        )
        self.queue = from_tree(list[Task], tree["queue"], tensor) if "queue" in tree else self.queue
