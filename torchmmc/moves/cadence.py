"""How often the occasional transitions run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.metropolis import Outcome
from torchmmc.data import Array
from torchmmc.moves.transition import Setup, Step, Transition

_STEERED_INTERVAL = 4  # in warm-up: chains that start in a known vacuum have nothing to escape
# Eigenvalue moves that do less than this share of the moving run only every so many steps.
# Beside a trajectory that is compiled, or of eigenvalues alone, they cost more.
_USEFUL_SHARE, _RARE_INTERVAL, _RARER_INTERVAL = 0.5, 32, 512


class Cadence(Transition):
    """A transition that moves nothing, and paces the occasional ones after it."""

    name = "cadence"
    keys = ("cluster_interval",)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.interval = self.settings.cluster_interval or 1
        self.moving = np.zeros(2)  # squared jumps of the spectrum: by those transitions, by all
        self.previous: Array | None = None

    def apply(self, step: Step) -> list[Outcome]:
        step.turn = None if step.number % self.interval else step.number // self.interval
        return []

    def rests(self, number: int) -> bool:
        return number % self.interval != 0

    def parameters(self) -> dict[str, Any]:
        return {"cluster_interval": self.interval}

    def state(self) -> dict[str, Any]:
        return {"interval": self.interval, "moving": self.moving, "previous": self.previous}

    def restore(self, state: dict[str, Any]) -> None:
        self.interval, self.moving = state["interval"], state["moving"]
        self.previous = state["previous"]


class TunedCadence(Cadence):
    def _free(self) -> bool:
        """Whether the interval may be tuned.

        Without the search it may not, since the moves may then still have to find a way out.
        """
        settings = self.settings
        asked_for = (settings.cluster_interval, settings.cluster_proposals, settings.hop_proposals)
        return asked_for == (None,) * 3 and settings.search and not self.setup.user_moves

    def apply(self, step: Step) -> list[Outcome]:
        steered = step.warming_up and self.setup.placement.steered and self._free()
        step.turn = None if steered and step.number % _STEERED_INTERVAL else step.turn
        return [] if steered else super().apply(step)

    def learn(self, step: Step) -> None:
        if step.number < 0.55 * self.setup.warmup or not self._free():
            return
        now, even = self.chains.eigenvalues().cpu(), self.chains.target.traits.even
        if self.previous is not None and step.turn is not None:
            paced = [
                o for t, os in step.outcomes.items() if t.occasional and t.gives_moves for o in os
            ]
            self.moving[0] += sum(float(expected_jump(outcome, even).sum()) for outcome in paced)
            self.moving[1] += float(squared_jump(torch.from_numpy(self.previous), now, even).sum())
        self.previous = now.numpy().copy()

    def freeze(self) -> None:
        if self.moving[0] < _USEFUL_SHARE * self.moving[1]:
            quick = self.chains.backend.joins or not self.chains.space.decompositions
            self.interval = _RARER_INTERVAL if quick else _RARE_INTERVAL


def squared_jump(before: Tensor, after: Tensor, even: bool) -> Tensor:
    """How far spectra (..., N) have moved. Under an even action a mirror image is no move."""
    before, after = before.sort(-1).values, after.sort(-1).values
    distance = (after - before).square().sum(-1)
    return distance.minimum((after.flip(-1) + before).square().sum(-1)) if even else distance


def expected_jump(outcome: Outcome, even: bool) -> Tensor:
    """The squared jump of a proposal of eigenvalues, times its chance of being accepted."""
    jump = outcome.probability * squared_jump(outcome.before, outcome.proposed, even)
    return jump.nan_to_num(nan=0.0, posinf=0.0)
