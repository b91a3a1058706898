"""Known minima of A, as plain data that analysis can use without the action."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.data import Array

# A spacing this many times its smaller neighbour separates two cuts.
_GAP_RATIO = 3.0
# ⟨A⟩ − A_min for each eigenvalue of a log-gas at the temperature of Hermitian matrices.
_THERMAL_ENERGY = 1 - np.euler_gamma
_ONE_LOOP_ERROR = 1.0  # in log Z, against flat-histogram runs


def cuts(minimum: Array) -> list[Array]:
    """Split a minimum of A, whose spacings vary smoothly within a cut, at its gaps."""
    spacings = np.diff(minimum)
    padded = np.pad(spacings, 1, constant_values=np.inf)
    gaps = spacings > _GAP_RATIO * np.minimum(padded[:-2], padded[2:])
    return np.split(minimum, np.flatnonzero(gaps) + 1)


def distances(spectra: Array, minima: Array, even: bool) -> Array:
    """Squared distances (..., K) of ascending spectra from minima, up to Φ → −Φ if `even`."""
    overlap = spectra @ minima.T
    if even:
        overlap = np.maximum(overlap, spectra @ -minima[:, ::-1].T)
    return (spectra**2).sum(-1, keepdims=True) + (minima**2).sum(-1) - 2 * overlap


@dataclass(frozen=True)
class Catalogue:
    """Minima, heaviest first. Of a mirror pair it holds the one with tr Φ ≥ 0.

    Attributes:
        minima: (K, N), each ascending.
        free_energies: (K,), A at each minimum.
        log_weights: (K,), log Z at one loop, relative to the first; a mirror pair counts twice.
        phases: (K,), numbered from the heaviest. A phase is all minima from which moving one
            eigenvalue at a time, always to more weight, ends at the same minimum.
        even: whether S(−Φ) = S(Φ).
        previews: by observable (K,), its value at each minimum.
    """

    minima: Array
    free_energies: Array
    log_weights: Array
    phases: NDArray[np.int64]
    even: bool
    previews: dict[str, Array] = field(default_factory=dict)

    allotted = False  # jumps carry the chains between these vacua

    @property
    def errors(self) -> Array:
        return np.full(len(self.minima), _ONE_LOOP_ERROR)

    @property
    def search(self) -> dict[str, Any]:
        return {"method": "minima", "vacua": len(self.minima)}

    def nearest(self, spectra: Array) -> NDArray[np.int64]:
        return distances(spectra, self.minima, self.even).argmin(-1)

    def phase_log_weights(self) -> Array:
        """The log of each phase's summed weight, relative to the heaviest."""
        totals = phase_totals(self.log_weights, self.phases)
        return totals - totals[0]

    def peak(self, phase: int) -> int:
        """The heaviest minimum of a phase."""
        return int(np.flatnonzero(self.phases == phase)[0])

    def notable(self, floor: float = -10) -> list[int]:
        """The minima worth listing: those with any weight, and the peak of every phase."""
        peaks = {self.peak(phase) for phase in range(self.phases.max() + 1)}
        return sorted(peaks | set(np.flatnonzero(self.log_weights > floor).tolist()))

    def describe(self, index: int) -> dict[str, Any]:
        """An entry of `vacua`, with the thermal values that the minimum predicts."""
        minimum = self.minima[index]
        n = len(minimum)
        return {
            "filling": [len(cut) for cut in cuts(minimum)],
            "free_energy": float(self.free_energies[index] + _THERMAL_ENERGY * n) / n**2,
            "abs_m1": abs(float(minimum.mean())),
            "log_weight": float(self.log_weights[index]),
            "log_weight_error": _ONE_LOOP_ERROR,
            "phase": int(self.phases[index]),
        }


def phase_totals(log_weights: Array, phases: NDArray[np.int64]) -> Array:
    return np.array([np.logaddexp.reduce(log_weights[phases == p]) for p in np.unique(phases)])
