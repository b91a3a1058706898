"""Chains that take turns, where more vacua matter than there are chains.

Each home has a state of its own, which waits while the others move. So it is a Markov chain too.
"""

from dataclasses import dataclass

import numpy as np
import torch

from torchmmc.chains.chains import Chains
from torchmmc.data import Array, Rows
from torchmmc.saving import stored

_CYCLE, _SHORTEST, _LONGEST = 400, 8, 100  # draws
_WARMUP_TURN = 5  # steps


@dataclass
class Turns:
    """The schedule by which chains change between vacua.

    Attributes:
        homes: those of all turns, one after the other.
        waiting: (turns, chains, ...), packed; None if there is one turn.
    """

    homes: list[int] = stored("homes", factory=list)
    waiting: Array | None = stored("waiting", None)
    current: int = stored("current", 0)

    @property
    def count(self) -> int:
        return 1 if self.waiting is None else len(self.waiting)

    @property
    def draws(self) -> int:
        """The number of draws in a turn after warm-up; 0 if there is only one turn."""
        return int(np.clip(_CYCLE // self.count, _SHORTEST, _LONGEST)) * (self.count > 1)

    @property
    def chosen(self) -> list[int]:
        size = len(self.homes) // self.count
        return self.homes[self.current * size :][:size]

    def at(self, number: int, warmup: int, thin: int) -> tuple[int, float]:
        """The turn that this step belongs to, and the first step of the next."""
        if self.count == 1:
            return 0, np.inf
        first, length = (0, _WARMUP_TURN) if number < warmup else (warmup, self.draws * thin)
        passed = (number - first) // length
        return passed % self.count, first + (passed + 1) * length

    def own_numbers(self, draws: Rows) -> Rows:
        """For each of these draws, how many of the same turn's chains came before it."""
        if self.count == 1:
            return draws
        return draws // (self.draws * self.count) * self.draws + draws % self.draws

    def change(self, chains: Chains, turn: int) -> None:
        assert self.waiting is not None
        self.waiting = self.waiting.copy()
        self.waiting[self.current], self.current = chains.points().cpu().numpy(), turn
        chains.place(torch.as_tensor(self.waiting[turn], device=chains.target.device))
