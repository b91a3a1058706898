"""A sampler: an ordered list of transitions on one batch of chains, and the schedule of warm-up."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.chains.many_steps import ManySteps, Plan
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


class Sampler:
    def __init__(
        self,
        target: Target,
        start: Tensor,
        settings: SamplerSettings,
        user_moves: Sequence[Move | EigenvalueMove] = (),
        warmup: int = 0,
    ) -> None:
        make_chains, kinds = recipe(settings.name, type(target))
        self.target = target
        self.chains: Chains = make_chains(target, start)
        ends = [round(share * warmup) for share in _WINDOW_ENDS]
        moves = named_apart(user_moves, target.has_time)
        self.setup = Setup(self.chains, settings, moves, warmup, ends)
        self.transitions = {kind.name: kind(self.setup) for kind in kinds if kind.serves(target)}
        self.keys = {key for transition in self.transitions.values() for key in transition.keys}
        self.needs_mass = any(transition.needs_mass for transition in self.transitions.values())
        self.steered = settings.search and settings.name in STEERED
        self.proposals: Proposals = {}  # after warm-up
        self.escapes = 0  # of those, from the well

    def rebuild(self, placement: Placement) -> None:
        """Make the transitions anew from a placement. They keep their tuning."""
        self.setup, self.chains.well = replace(self.setup, placement=placement), placement.well
        for name, old in self.transitions.items():
            self.transitions[name] = type(old)(self.setup)
            self.transitions[name].restore(old.state())

    def begin(self, generator: torch.Generator) -> None:
        for transition in self.transitions.values():
            transition.begin(generator)

    def step(self, number: int, chance: float, generator: torch.Generator) -> Step:
        """After warm-up each part keeps exp(−S), and which parts run depends on `number` alone."""
        step = Step(number, chance, generator, number < self.setup.warmup, turn=number)
        transitions = self.transitions.values()
        for on_eigenvalues, group in itertools.groupby(transitions, lambda t: t.on_eigenvalues):
            due = (t for t in group if not (t.occasional and step.turn is None))
            if on_eigenvalues:
                self._move_eigenvalues({t: t.moves(step) for t in due}, step)
            else:
                step.outcomes |= {t: t.apply(step) for t in due}
        for transition in transitions if step.warming_up else ():
            transition.learn(step)
        return step

    def plan(self, numbers: range, key: int) -> Plan | None:
        """Some of these steps at once, if they are after warm-up and a kernel can make them."""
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
        if end == numbers.start:
            return None
        plan = hmc.plan(range(numbers.start, end), key)
        for other in others:
            plan = other.joined(plan)
        return plan

    def many_steps(self, plan: Plan) -> ManySteps[Chains]:
        made = self.chains.many_steps(plan)
        tally(
            self.proposals, {k: [int(flags.sum()), flags.size] for k, flags in made.moves.items()}
        )
        return made

    def _move_eigenvalues(self, due: dict[Transition, list[EigenvalueMove]], step: Step) -> None:
        """One `eigh` serves them all. Several matrices take turns."""
        if moves := [move for own in due.values() for move in own]:
            index = (step.turn or 0) % self.target.count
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
        """The step's proposals. `accepted` gives that of each outcome in turn, from the host."""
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
            "chains": self.chains.state(),
            "proposals": self.proposals,
            "escapes": self.escapes,
            "transitions": {name: t.state() for name, t in self.transitions.items()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        """A transition that is newer than the checkpoint stays as it was made."""
        device = self.target.device
        self.chains.restore({k: torch.tensor(a, device=device) for k, a in state["chains"].items()})
        self.proposals, self.escapes = state["proposals"], state.get("escapes", 0)
        for name in self.transitions.keys() & state["transitions"].keys():
            self.transitions[name].restore(state["transitions"][name])
