"""The result of a search, as plain data that needs no action."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from torchmmc.data import Array
from torchmmc.saving import stored
from torchmmc.spaces.well import Well
from torchmmc.vacua.distances import distances
from torchmmc.vacua.report import Report
from torchmmc.vacua.symmetry import Symmetry

UNKNOWN, ASTRAY = -1, 10.0  # the label of a draw so many standard deviations from every vacuum
RARE = math.log(0.01)  # a log weight below this is negligible
_ROUGH = 1.0  # an error of log Z that is too large for a vacuum that may have a share
# ⟨A⟩ − A_min for each eigenvalue of a log-gas at the temperature of Hermitian matrices.
_THERMAL_ENERGY = 1 - np.euler_gamma
_ONE_LOOP_ERROR = 1.0  # in log Z, against flat-histogram runs


@dataclass(frozen=True)
class Vacua:
    """K vacua, heaviest first. Images under a symmetry are one vacuum, and add to its weight.

    Attributes:
        log_weights, errors: (K,), log Z relative to the first, and the error of each log Z;
            NaN for a vacuum that the budget did not reach.
        phases: (K,), numbered from the heaviest. Vacua of one phase differ only in how they
            fill the same cuts.
        free_energies, abs_m1: (K,), the means of those observables, as the search saw them.
        search: what was searched, as the summary gives it.
        centres: (K, k), the features of each: their means, or the eigenvalues of its minimum.
        scales: (K, k), the standard deviations of the features, if they were sampled.
        even: whether a mirror image is the same vacuum. A minimum then has tr Φ ≥ 0.
        symmetry: the checked ones, under which the features of sampled vacua are taken.
        draws, step_scales, starts: for each vacuum that was sampled, a few packed draws, its step
            size relative to the first one's, and the named starts that led to it.
        log_z: of the first vacuum, if that was measured.
        previews: by observable (K, ...), its mean over the draws or its value at the minimum.
        well: what the chains must not leave, if the action has no bottom.
        tails: by observable, the Pareto shape k that the rays to infinity give it, if any.
        allotted: whether a run put its chains in several vacua, so that its draws need weights.
        turn: the draws after which those chains go on to other vacua, if they are too few; or 0.
    """

    log_weights: Array = stored("log_weights")
    errors: Array = stored("errors")
    phases: NDArray[np.int64] = stored("phases")
    fillings: list[Any] = stored("fillings")
    free_energies: Array = stored("free_energies")
    abs_m1: Array = stored("abs_m1")
    search: Report = stored("search")
    centres: Array = stored("centres")
    scales: Array = stored("scales", factory=lambda: np.zeros(0))
    even: bool = stored("even", False)
    draws: list[Array] = stored("draws", factory=list)
    step_scales: list[float] = stored("step_scales", factory=list)
    starts: list[list[str]] = stored("names", factory=list)
    log_z: float = stored("log_z", math.nan)
    previews: dict[str, Array] = stored("previews", factory=dict)
    allotted: bool = stored("allotted", False)
    well: Well | None = stored("well", None)
    symmetry: Symmetry | None = stored("symmetry", None)
    turn: int = stored("turn", 0)
    tails: dict[str, Array] = stored("tails", factory=dict)

    @classmethod
    def at_minima(
        cls,
        minima: Array,
        values: Array,
        log_weights: Array,
        phases: NDArray[np.int64],
        even: bool,
        fillings: list[list[int]],
    ) -> Self:
        """Vacua from ascending minima (K, N) of A, with its `values` and one-loop weights."""
        count, n = minima.shape
        return cls(
            log_weights=log_weights,
            errors=np.full(count, _ONE_LOOP_ERROR),
            phases=phases,
            fillings=fillings,
            free_energies=(values + _THERMAL_ENERGY * n) / n**2,
            abs_m1=np.abs(minima.mean(1)),
            search=Report("minima", count),
            centres=minima,
            even=even,
        )

    def __len__(self) -> int:
        return len(self.phases)

    @property
    def sampled(self) -> bool:
        """Whether they were sampled. The weights of mere minima are too rough to enter a mean."""
        return bool(self.scales.size)

    def label(self, spectra: Array) -> NDArray[np.int64]:
        """The minimum that each spectrum belongs to. `Regions` do this for sampled vacua."""
        return distances(spectra, self.centres, self.even).argmin(-1)

    def peak(self, phase: int) -> int:
        """The heaviest vacuum of a phase."""
        return int(np.flatnonzero(self.phases == phase)[0])

    def phase_log_weights(self) -> Array:
        """The log of each phase's summed weight, relative to the heaviest."""
        totals = _phase_totals(self.log_weights, self.phases)
        return totals - totals[0]

    def total(self, members: Any = slice(None)) -> tuple[float, float]:
        """The log of the summed weights of those that were weighed, and its error."""
        weighed = np.isfinite(self.log_weights[members])
        return total(self.log_weights[members][weighed], self.errors[members][weighed])

    def notable(self, floor: float = -10) -> list[int]:
        """The vacua to list: all that were sampled or have any weight, and each phase's peak."""
        listed = np.flatnonzero(self.sampled | (self.log_weights > floor)).tolist()
        return sorted({*listed, *map(self.peak, set(self.phases))})

    def describe(self, index: int) -> dict[str, Any]:
        """An entry of the summary's `vacua`."""
        weighed = np.isfinite(self.log_weights[index])
        return {
            "filling": self.fillings[index],
            "free_energy": float(self.free_energies[index]),
            "abs_m1": float(self.abs_m1[index]),
            "log_weight": float(self.log_weights[index]) if weighed else None,
            "log_weight_error": float(self.errors[index]) if weighed else None,
            "phase": int(self.phases[index]),
        } | ({"starts": self.starts[index]} if self.starts else {})

    def warnings(self) -> list[str]:
        """The reasons not to trust the search itself."""
        rough = too_rough(self.log_weights, self.errors).any()
        return self.search.warnings(bool(self.well), bool(rough))


def total(log_z: Array, errors: Array) -> tuple[float, float]:
    # A vacuum with a large error may hold more than its share says.
    doubt = np.maximum(shares(log_z), shares(log_z + errors)) * errors
    return float(np.logaddexp.reduce(log_z)), float(np.linalg.norm(doubt))


def too_rough(log_z: Array, errors: Array) -> NDArray[np.bool_]:
    """The vacua whose errors leave it open which is the heaviest."""
    near = log_z - np.fmax.reduce(log_z) + 2 * errors > RARE
    return np.asarray(near & (errors > _ROUGH) & (near.sum() > 1))


def shares(log_z: Array) -> Array:
    """The probability of each vacuum; zero for one that has not been weighed."""
    weights = np.nan_to_num(np.exp(log_z - np.nanmax(log_z)))
    return np.asarray(weights / weights.sum())


def ranked_phases(log_weights: Array, groups: NDArray[np.int64]) -> NDArray[np.int64]:
    """Groups of vacua that are numbered from zero, numbered again from the heaviest."""
    totals = _phase_totals(np.nan_to_num(log_weights, nan=-1e300), groups)
    return np.argsort(np.argsort(-totals, kind="stable"))[groups]


def _phase_totals(log_weights: Array, phases: NDArray[np.int64]) -> Array:
    return np.array([np.logaddexp.reduce(log_weights[phases == p]) for p in np.unique(phases)])
