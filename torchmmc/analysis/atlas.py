"""The vacua that scouts found and their weights, as plain data that needs no action."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.data import Array


def separation(one: Array, other: Array, scale: Array) -> Array:
    """The largest difference in any feature, along the last axis, in standard deviations."""
    floor = 1e-9 * (np.abs(one) + np.abs(other)) + 1e-300
    return np.asarray((np.abs(one - other) / np.maximum(scale, floor)).max(-1))


def floored(scales: Array) -> Array:
    return np.asarray(np.maximum(scales, 1e-6 * scales.max(0) + 1e-100))


def nearest(features: Array, centres: Array, scales: Array) -> NDArray[np.int64]:
    """The vacuum that each row of features belongs to. Every matrix belongs to exactly one."""
    scales = floored(scales)
    distances = np.square((features[..., None, :] - centres) / scales) + 2 * np.log(scales)
    return np.asarray(distances.sum(-1).argmin(-1))


@dataclass(frozen=True)
class Atlas:
    """Vacua, heaviest first. Images under a symmetry are one vacuum, and add to its weight.

    Attributes:
        centres, scales: (K, k), the means and standard deviations of the features.
        log_weights, errors: (K,), log Z relative to the first, and the error of each log Z;
            NaN for a vacuum that the budget did not reach.
        phases: (K,), numbered from the heaviest. Vacua of one phase differ only in how they
            fill the same cuts.
        fillings, names: for each vacuum its filling, and the named starts that led to it.
        search: what was searched, as the summary gives it.
        allotted: whether chains were placed in several vacua, and so need weights.
        previews: by observable (K,), its mean over a few draws of each vacuum.
        draws, log_z: those draws, packed, and log Z of the first vacuum if it was weighed. A
            nearby point of a diagram starts from them.
    """

    centres: Array
    scales: Array
    log_weights: Array
    errors: Array
    phases: NDArray[np.int64]
    fillings: list[Any]
    names: list[list[str]]
    search: dict[str, Any]
    allotted: bool = False
    previews: dict[str, Array] = field(default_factory=dict)
    draws: list[Array] = field(default_factory=list)
    log_z: float = np.nan

    def notable(self) -> list[int]:
        return list(range(len(self.phases)))

    def describe(self, index: int) -> dict[str, Any]:
        """An entry of `vacua`."""
        seen = {key: float(self.previews[key][index]) for key in ("free_energy", "abs_m1")}
        weighed = np.isfinite(self.log_weights[index])
        return {
            "filling": self.fillings[index],
            **seen,
            "log_weight": float(self.log_weights[index]) if weighed else None,
            "log_weight_error": float(self.errors[index]) if weighed else None,
            "phase": int(self.phases[index]),
            "starts": self.names[index],
        }
