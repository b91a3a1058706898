"""A vacuum while the search is still at work on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from torchmmc.data import Array
from torchmmc.saving import stored
from torchmmc.vacua.distances import separation
from torchmmc.vacua.features import Features
from torchmmc.vacua.sameness import same_by_features, spread
from torchmmc.vacua.walkers import Walkers
from torchmmc.vacua.weights.integration import Integration

# Of two scales of a feature the larger counts, but as no more than so many times the smaller.
_WIDER = 3.0
_DRAWS = 4


@dataclass(eq=False)
class Candidate:
    """A vacuum in the making: what its scouts have seen, and its weight so far.

    Attributes:
        centre, scale: the means and standard deviations of the features.
        records: the features of some draws, in the order of time.
        names: of the starts that led here.
        spectrum: for one matrix, its mean eigenvalues as the scouts saw them.
        walled: whether walls often stopped its scouts, which then saw only a part of it.
        number: by which tasks refer to it.
        audits: how many had begun when it was found.
        steps: those that its weight rests on.
        anchors: how often its tether was tied anew.
        trace_mass: in that tether, the mass of the traces that the model lacks.
        expanded: whether scouts were sent to its neighbours.
    """

    draws: Tensor = stored("draws")
    centre: Array = stored("centre")
    scale: Array = stored("scale")
    step_size: float = stored("step_size")
    names: list[str] = stored("names")
    spectrum: list[float] = stored("spectrum")
    records: Array = stored("records")
    walled: bool = stored("walled", False)
    number: int = stored("number", 0)
    audits: int = stored("audits", 0)
    log_z: float = stored("log_z", math.nan)
    error: float = stored("error", math.nan)
    steps: int = stored("steps", 0)
    anchors: int = stored("anchors", 0)
    trace_mass: float = stored("trace_mass", 1.0)
    expanded: bool = stored("expanded", False)
    integration: Integration | None = stored("integration", None)

    @classmethod
    def of_walkers(cls, walkers: Walkers, features: Features) -> Self:
        """The vacuum over which many walkers have spread."""
        seen = features(walkers.points)
        seen = features.aligned(seen, seen[0], spread(seen))
        centre, scale = np.median(seen, 0), spread(seen)
        typical = np.argsort(separation(seen, centre, scale), kind="stable")[:_DRAWS].tolist()
        size, spectrum = float(np.median(walkers.tuner.size)), centre[-features.target.N :].tolist()
        return cls(walkers.points[typical], centre, scale, size, [], spectrum, seen)

    def is_like(self, other: "Candidate", features: Features, by_marks: bool) -> bool:
        """Whether two candidates are one vacuum.

        Without `by_marks`, a copy under a symmetry that the search has missed is alike too.
        """
        smaller, larger = np.sort([self.scale, other.scale], 0)
        compared = map(
            features.invariants, (self.centre, other.centre, np.minimum(_WIDER * smaller, larger))
        )
        marks = (features, self.records, other.records) if by_marks else None
        return same_by_features(*compared, marks=marks)  # type: ignore[misc, arg-type]

    def widen(self, other: "Candidate") -> None:
        """Take in another part of the same vacuum. It must then be weighed afresh."""
        half = (other.centre - self.centre) / 2
        self.centre = self.centre + half
        self.scale = np.hypot(np.maximum(self.scale, other.scale), half)
        self.names, self.audits = self.names + other.names, min(self.audits, other.audits)
        self.weigh_afresh()

    def forget_weight(self) -> None:
        self.steps, self.log_z = 0, math.nan

    def weigh_afresh(self) -> None:
        self.forget_weight()
        self.integration = None

    def anchor_at(self, draw: Tensor) -> None:
        """Have the next step tie a new tether, to this draw."""
        self.draws, self.integration, self.anchors = draw[None], None, self.anchors + 1


def columns(candidates: Sequence[Candidate], *keys: str) -> list[Array]:
    return [np.array([getattr(candidate, key) for candidate in candidates]) for key in keys]
