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
    audits: int = stored("audits", 0)
    log_z: float = stored("log_z", math.nan)
    error: float = stored("error", math.nan)
    steps: int = stored("steps", 0)
    expanded: bool = stored("expanded", False)
    tether: Tether | None = stored("tether", None)


def columns(candidates: Sequence[Candidate], *keys: str) -> list[Array]:
    return [np.array([getattr(candidate, key) for candidate in candidates]) for key in keys]
