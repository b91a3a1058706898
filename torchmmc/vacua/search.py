"""A search: the stage that takes an action to its vacua, before any sampler starts."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchmmc.vacua.vacua import Vacua


class Search(ABC):
    """It goes step by step, so that it can show progress, be saved and be interrupted."""

    steps: int
    finished: bool
    budget: int | None = None  # the most steps

    @abstractmethod
    def step(self, chance: float, generator: torch.Generator) -> str:
        """Go on, and say with what. `chance` is uniform, and comes from the host."""

    @abstractmethod
    def result(self) -> Vacua | None:
        """Once it is finished; None if it found nothing."""

    def reopen(self, strays: list[Tensor]) -> bool:
        """Go on from packed matrices that are in no known vacuum, if it can."""
        return False

    def state(self) -> dict[str, Any]:
        """A search that draws no random numbers may save nothing, and begin again."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take up what `state` gave."""
