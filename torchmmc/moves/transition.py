"""A transition: one part of a sampler's step, with its parameters and their tuning."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.chains.many_steps import Plan
from torchmmc.chains.proposals import EigenvalueMove, Move, Outcome
from torchmmc.moves.placement import Placement
from torchmmc.settings import SamplerSettings
from torchmmc.targets.target import Target


@dataclass(frozen=True)
class Setup:
    """What a transition is built from. `refit` is called after each of the `window_ends`."""

    chains: Chains
    settings: SamplerSettings
    user_moves: Sequence[Move | EigenvalueMove]
    warmup: int
    window_ends: list[int]
    placement: Placement = field(default_factory=Placement)


@dataclass
class Step:
    """One step. `chance` is uniform and comes from the host.

    Attributes:
        turn: counts the steps in which the occasional transitions run; None in the others.
        stats: one value for each chain by name, to be kept beside the draws.
    """

    number: int
    chance: float
    generator: torch.Generator
    warming_up: bool
    turn: int | None
    outcomes: dict["Transition", list[Outcome]] = field(default_factory=dict)
    stats: dict[str, Tensor] = field(default_factory=dict)


class Transition:
    """After warm-up it keeps exp(−S), and nothing in it may change.

    Attributes:
        name: its entry in a checkpoint.
        keys: the `sampler.*` keys that it reads.
        occasional: whether it runs only in every `cluster_interval`-th step.
        on_eigenvalues: whether it gives `moves` in place of `apply`. Neighbours in a sampler
            that do so share one `eigh`.
        needs_mass: whether it takes its mass from the placement.
    """

    name: str
    keys: tuple[str, ...] = ()
    occasional = on_eigenvalues = needs_mass = False

    def __init__(self, setup: Setup) -> None:
        self.setup, self.chains, self.settings = setup, setup.chains, setup.settings

    @staticmethod
    def serves(target: Target) -> bool:
        """A sampler leaves out the transitions that do not serve its target."""
        return True

    def rescales(self) -> bool:
        """Whether it changes the size of the matrices better than HMC can."""
        return False

    def apply(self, step: Step) -> list[Outcome]:
        return []

    def moves(self, step: Step) -> list[EigenvalueMove]:
        return []

    def rests(self, number: int) -> bool:
        """Whether it does nothing in this step after warm-up, or only what it adds to a `Plan`."""
        return False

    def joined(self, plan: Plan) -> Plan:
        return plan

    def begin(self, generator: torch.Generator) -> None:
        """Give every parameter a first value. This runs even without warm-up steps."""
        self.refit(last=False)

    def learn(self, step: Step) -> None:
        """After each step of warm-up."""

    def refit(self, last: bool) -> None:
        """At the end of each window of warm-up."""

    def freeze(self) -> None:
        """At the end of warm-up."""

    def parameters(self) -> dict[str, Any]:
        """Its part of the summary's `parameters`."""
        return {}

    def state(self) -> dict[str, Any]:
        """Its tuning, as plain values and NumPy arrays. The keys are part of the format."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up what `state` gave."""
