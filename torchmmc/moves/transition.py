"""A transition: one part of a sampler's step, with its parameters and their tuning."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.metropolis import Outcome
from torchmmc.chains.chains import Chains
from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.data import Rows
from torchmmc.moves.placement import Placement
from torchmmc.settings import SamplerSettings


@dataclass(frozen=True)
class Setup:
    """What a transition is built from.

    Attributes:
        window_ends: the steps of warm-up after which `refit` is called.
        masses, mirrors: as in the `Recipe`.
        key: with the numbers of a step and a chain, it fixes a kernel's random numbers.
    """

    chains: Chains
    settings: SamplerSettings
    user_moves: Sequence[Move | EigenvalueMove]
    warmup: int
    window_ends: list[int]
    masses: Callable[["Setup"], Any]
    mirrors: bool = False
    key: int | None = None
    placement: Placement = field(default_factory=Placement)

    @property
    def homes(self) -> Rows:
        """The vacuum of each chain. Chains in one vacuum may share a row of tuning."""
        return np.array(self.placement.chosen or [0] * len(self.chains))

    def rows(self, known: int) -> Rows:
        """For each vacuum, which of so many rows it begins with: its own, or else the last."""
        return np.arange(max(self.homes.max() + 1, known)).clip(max=known - 1)


@dataclass
class Step:
    """One step of a sampler.

    Attributes:
        turn: counts the steps in which the occasional transitions run; None in the others.
        tables: the moves that join HMC's step.
        stats: one value for each chain by name, to be kept beside the draws.
    """

    number: int
    generator: torch.Generator
    warming_up: bool
    turn: int | None
    tables: Sequence[Any] = ()
    outcomes: dict["Transition", list[Outcome]] = field(default_factory=dict)
    stats: dict[str, Tensor] = field(default_factory=dict)


class Transition:
    """One part of a step. After warm-up it keeps exp(−S), and nothing in it may change.

    Attributes:
        name: its entry in a checkpoint.
        keys: the `sampler.*` keys that it reads.
        occasional: whether it runs only in every `cluster_interval`-th step.
        reported: further names under which it reports acceptance rates.
        gives_moves: whether it gives `moves` in place of `apply`. Neighbours in a sampler
            that do so share one `eigh`.
        needs_mass: whether it takes its mass from the placement.
    """

    name: str
    keys: tuple[str, ...] = ()
    reported: tuple[str, ...] = ()
    occasional = gives_moves = needs_mass = False

    def __init__(self, setup: Setup) -> None:
        self.setup, self.chains, self.settings = setup, setup.chains, setup.settings

    @staticmethod
    def serves(setup: Setup) -> bool:
        """Whether it applies to this setup. A sampler leaves out those that do not."""
        return True

    def rescales(self) -> bool:
        """Whether it changes the size of the matrices better than HMC can."""
        return False

    def apply(self, step: Step) -> list[Outcome]:
        return []

    def moves(self, step: Step) -> list[EigenvalueMove]:
        return []

    def rests(self, number: int) -> bool:
        """Whether it does nothing in this step after warm-up, or only what its `table` holds."""
        return False

    def table(self) -> Any:
        """A move that joins each of HMC's steps, if it has one. See `Chains.advance`."""

    def begin(self, generator: torch.Generator) -> None:
        """Give every parameter a first value. This runs even without warm-up steps."""
        self.refit(last=False)

    def learn(self, step: Step) -> None:
        """Take note of a step of warm-up."""

    def refit(self, last: bool) -> None:
        """Fit the parameters anew, at the end of each window of warm-up."""

    def freeze(self) -> None:
        """Fix the parameters, at the end of warm-up."""

    def parameters(self) -> dict[str, Any]:
        """Its part of the summary's `parameters`."""
        return {}

    def state(self) -> dict[str, Any]:
        """Its tuning, as plain values and NumPy arrays. The keys are part of the format."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up what `state` gave."""
