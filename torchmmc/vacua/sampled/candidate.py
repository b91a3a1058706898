"""A vacuum while the search is still at work on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchmmc.data import Array
from torchmmc.saving import stored
from torchmmc.vacua.weights.tether import Tether


@dataclass(eq=False)
class Candidate:
    """
    Attributes:
        centre, scale: the means and standard deviations of the features.
        records: the features of some draws, in the order of time.
        names: the named starts that led here.
        spectrum: for one matrix, its mean eigenvalues as the scouts saw them.
        walled: whether walls often stopped its scouts, which then saw only a part of it.
        steps: those that its weight rests on.
        expanded: whether scouts were sent to its neighbours.
        audits: how many had begun when it was found.
    """

    draws: Tensor = stored("draws")
    centre: Array = stored("centre")
    scale: Array = stored("scale")
    step_size: float = stored("step_size")
    names: list[str] = stored("names")
    spectrum: list[float] = stored("spectrum")
    records: Array = stored("records")
    walled: bool = stored("walled", False)
    audits: int = stored("audits", 0)
    log_z: float = stored("log_z", math.nan)
    error: float = stored("error", math.nan)
    steps: int = stored("steps", 0)
    expanded: bool = stored("expanded", False)
    tether: Tether | None = stored("tether", None)

    def widen(self, other: "Candidate") -> None:
        """To take in another part of the same vacuum. It must then be weighed afresh."""
        half = (other.centre - self.centre) / 2
        self.centre = self.centre + half
        self.scale = np.hypot(np.maximum(self.scale, other.scale), half)
        self.names, self.audits = self.names + other.names, min(self.audits, other.audits)
        self.forget_weight()

    def forget_weight(self) -> None:
        self.tether, self.steps, self.log_z = None, 0, math.nan


def columns(candidates: Sequence[Candidate], *keys: str) -> list[Array]:
    return [np.array([getattr(candidate, key) for candidate in candidates]) for key in keys]
