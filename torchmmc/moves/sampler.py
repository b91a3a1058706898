"""A sampler: an ordered list of transitions on one batch of chains, and the schedule of warm-up."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.backends.system import Plan, Steps
from torchmmc.chains.chains import Chains
from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.moves.cadence import Cadence
from torchmmc.moves.hmc import Hmc
from torchmmc.moves.placement import Placement
from torchmmc.moves.recipes import STEERED, recipe
from torchmmc.moves.transition import Setup, Step, Transition
from torchmmc.moves.user import named_apart
from torchmmc.settings import SamplerSettings
from torchmmc.targets.target import Target

_WINDOW_ENDS = (0.15, 0.35, 0.55, 0.8)  # as shares of warm-up

Proposals = dict[str, list[int]]  # [accepted, proposed], by the name of the move


def tally(counts: Proposals, more: Proposals) -> None:
    for name, (accepted, proposed) in more.items():
        total = counts.setdefault(name, [0, 0])
        total[0] += accepted
        total[1] += proposed


def _window_ends(warmup: int) -> list[int]:
    return [round(share * warmup) for share in _WINDOW_ENDS]


class Sampler:
    def __init__(
        self,
        target: Target,
        start: Tensor,
        settings: SamplerSettings,
        user_moves: Sequence[Move | EigenvalueMove] = (),
        warmup: int = 0,
        key: int | None = None,
    ) -> None:
        """Start the chains at these matrices. For the `key`, see `Setup`."""
        self.target, self.recipe = target, recipe(settings.name, target, user_moves)
        own, kinds = self.recipe.target_of_chains(target), self.recipe.transitions
        self.chains = Chains(own, own.space.pack(start))
        moves = named_apart(user_moves, [name for kind in kinds for name in kind.reported])
        of_hmc = self.recipe.masses, self.recipe.mirrors, key
        self.setup = Setup(self.chains, settings, moves, warmup, _window_ends(warmup), *of_hmc)
        self.transitions = {k.name: k(self.setup) for k in kinds if k.serves(self.setup)}
        self.keys = {key for transition in self.transitions.values() for key in transition.keys}
        self.needs_mass = any(transition.needs_mass for transition in self.transitions.values())
        self.steered = settings.search and settings.name in STEERED
        self.proposals: Proposals = {}  # after warm-up
        self.escapes = 0  # of those, from the well

    @property
    def mass_kind(self) -> str | None:
        """For a run's record, the kind of mass that HMC learns from the action."""
        hmc = self.transitions.get(Hmc.name)
        return hmc.masses.kind if isinstance(hmc, Hmc) else None

    def rebuild(self, placement: Placement) -> None:
        """Make the transitions anew from a placement. They keep their tuning."""
        self.setup, self.chains.well = replace(self.setup, placement=placement), placement.well
        for name, old in self.transitions.items():
            self.transitions[name] = type(old)(self.setup)
            self.transitions[name].restore(old.state())

    def warm_up_until(self, warmup: int) -> None:
        """Move the end of warm-up. Twice the length repeats its last windows."""
        self.setup = replace(self.setup, warmup=warmup, window_ends=_window_ends(warmup))
        self.rebuild(self.setup.placement)

    def begin(self, generator: torch.Generator) -> None:
        for transition in self.transitions.values():
            transition.begin(generator)

    def _tables(self) -> list[Any]:
        return [table for t in self.transitions.values() if (table := t.table())]

    def step(self, number: int, generator: torch.Generator) -> Step:
        """Run each transition once.

        After warm-up each part keeps exp(−S), and which parts run depends on `number` alone.
        """
        step = Step(number, generator, number < self.setup.warmup, number, self._tables())
        transitions = self.transitions.values()
        for gives_moves, group in itertools.groupby(transitions, lambda t: t.gives_moves):
            due = (t for t in group if not (t.occasional and step.turn is None))
            if gives_moves:
                self._move_eigenvalues({t: t.moves(step) for t in due}, step)
            else:
                step.outcomes |= {t: t.apply(step) for t in due}
        for transition in transitions if step.warming_up else ():
            transition.learn(step)
        return step

    def plan(self, numbers: range) -> Plan | None:
        """A plan for some of these steps, if they are after warm-up and a kernel can make them."""
        hmc = self.transitions.get(Hmc.name)
        if numbers[0] < self.setup.warmup or not (
            isinstance(hmc, Hmc) and self.chains.makes_many_steps
        ):
            return None
        paced = Cadence.name in self.transitions  # which then answers for the occasional ones
        others = [
            t for t in self.transitions.values() if t is not hmc and not (paced and t.occasional)
        ]
        end = numbers.stop
        for other in others:
            end = next((n for n in range(numbers.start, end) if not other.rests(n)), end)
        return hmc.plan(range(numbers.start, end), self._tables()) if end > numbers.start else None

    def many_steps(self, plan: Plan, generator: torch.Generator) -> tuple[Steps, Chains]:
        """Make a plan's steps. It returns what happened, and the states after each."""
        steps, visited = self.chains.advance(plan, generator)
        counts = {o.name: [int(o.accepted.sum()), len(o.accepted)] for o in steps.outcomes}
        tally(self.proposals, counts)
        return steps, visited

    def _move_eigenvalues(self, due: dict[Transition, list[EigenvalueMove]], step: Step) -> None:
        """Make these moves after one `eigh`. Several matrices take turns."""
        if moves := [move for own in due.values() for move in own]:
            index = (step.turn or 0) % self.target.space.count
            outcomes = iter(self.chains.move_eigenvalues(moves, index, step.generator))
            step.outcomes |= {t: [next(outcomes) for _ in own] for t, own in due.items()}

    def ends_window(self, done: int) -> bool:
        """Whether `end_window` is due after so many steps."""
        return done in (*self.setup.window_ends, self.setup.warmup)

    def end_window(self, done: int) -> None:
        for transition in self.transitions.values():
            if done == self.setup.warmup:
                transition.freeze()
            else:
                transition.refit(last=done == self.setup.window_ends[-1])

    def count(self, step: Step, accepted: Iterator[NDArray[Any]]) -> Proposals:
        """Count a step's proposals. `accepted` gives each outcome's verdicts, on the host."""
        proposals: Proposals = {}
        for outcome, flags in zip(itertools.chain(*step.outcomes.values()), accepted, strict=False):
            tally(proposals, {outcome.name: [int(np.count_nonzero(flags)), len(flags)]})
            if outcome.escaped is not None and not step.warming_up:
                self.escapes += int(outcome.escaped.sum())
        tally(self.proposals, {} if step.warming_up else proposals)
        return proposals

    def acceptance(self) -> dict[str, float]:
        return {name: accepted / proposed for name, (accepted, proposed) in self.proposals.items()}

    def escape_rate(self) -> float | None:
        proposed = sum(proposed for _, proposed in self.proposals.values())
        return self.escapes / max(proposed, 1) if self.chains.well else None

    def parameters(self) -> dict[str, Any]:
        return {k: v for t in self.transitions.values() for k, v in t.parameters().items()}

    def state(self) -> dict[str, Any]:
        return {
            "chains": self.chains.saved(),
            "proposals": self.proposals,
            "escapes": self.escapes,
            "transitions": {name: t.state() for name, t in self.transitions.items()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a saved tuning.

        A transition that is newer than the checkpoint stays as it was made.
        """
        self.chains.restore(state["chains"])
        self.proposals, self.escapes = state["proposals"], state.get("escapes", 0)
        for name in self.transitions.keys() & state["transitions"].keys():
            self.transitions[name].restore(state["transitions"][name])
