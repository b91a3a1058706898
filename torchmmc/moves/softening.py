"""A softer force for fermions whose determinant or Pfaffian changes sign.

A real one vanishes on walls, where its force is infinite. Trajectories would need tiny steps, and
would seldom cross. They follow det(M†M + ε²) instead, and the accept test keeps the true weight.
"""

from typing import Any, cast

import numpy as np
from torch import Tensor

from torchmmc.data import Array
from torchmmc.moves.transition import Setup, Step, Transition
from torchmmc.targets.fermions import Determinant

_LOSS = 0.07  # the share of the trajectories that the softer force may cost
_INTERVAL = 3  # steps between two looks at the singular values
_CHAINS = 16
_CHOICES = 2.0 ** -np.arange(1, 20, 0.5)  # of ε, in units of the median singular value
_SAME = 1.5  # a factor in ε that is not worth compiling again


class Softening(Transition):
    """It makes no move, and tunes ε for the chains' trajectories. Zero leaves the force alone."""

    name = "softening"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.term = cast(Determinant, self.chains.target.fermions)
        self.seen: list[Array] = []

    @staticmethod
    def serves(setup: Setup) -> bool:
        term = (target := setup.chains.target).fermions
        return bool(term and term.has_a_phase and term.fermions.power > 0 and not target.draw)

    def rests(self, number: int) -> bool:
        return True

    def _matrices(self) -> Tensor:
        space = self.chains.space
        return space.physical(space.unpack(self.chains.points()[:_CHAINS].double()))

    def learn(self, step: Step) -> None:
        if step.number % _INTERVAL == 0 and step.number < self.setup.window_ends[-2]:
            self.seen.append(self.term.singular_values(self._matrices()).cpu().numpy())

    def refit(self, last: bool) -> None:
        seen, self.seen, old = np.array(self.seen), [], self.chains.softening
        if len(seen) < 2 or not (old or self.term.changes_sign_near(self._matrices())):
            return
        for size in np.median(seen) * _CHOICES:
            misfits = self.term.fermions.exponent / 2 * np.log1p((size / seen) ** 2).sum(2)
            if -np.expm1(-np.abs(np.diff(misfits, axis=0))).mean() / 2 < _LOSS:
                break
        if not size / _SAME < old < size * _SAME:
            self.chains.soften(float(size))

    def parameters(self) -> dict[str, Any]:
        return {"softening": self.chains.softening} if self.chains.softening else {}

    def state(self) -> dict[str, Any]:
        return {"size": self.chains.softening, "seen": self.seen}

    def restore(self, state: dict[str, Any]) -> None:
        self.seen = state["seen"]
        self.chains.soften(state["size"])
