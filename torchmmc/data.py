"""Plain data, as every layer passes it on."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Rows = NDArray[np.int64]

FORMAT = 9  # of the run folder
COEFFICIENTS = "coefficients."  # the prefix of series that say how S varies with its couplings
COSINE, SINE = "stats.cos_phase", "stats.sin_phase"  # the series of a weight's phase
SOME_PHASES = "stats.phase"  # on a thermal circle; it is NaN where it was not measured
FLATNESS = "stats.flatness"  # how far matrices with fermions have gone along a flat direction
OF_FERMIONS = "the fermions"  # in a record, their term of S at test matrices


def coefficient_name(coupling: str, power: int) -> str:
    """The series of the coefficient of a coupling's power in S. For the first it is ∂S/∂g."""
    return f"{COEFFICIENTS}{coupling}" + f"^{power}" * (power != 1)


def strict(value: Any) -> Any:
    """Plain data for strict JSON: null stands for NaN and infinity."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def skew(matrix: Any, among: Any) -> float:
    """How far an array or tensor is from Hermitian; zero within single-precision rounding."""
    with np.errstate(all="ignore"):
        distance = float(abs(matrix - matrix.conj().swapaxes(-1, -2)).max())
    return distance * (distance > 1e-5 * float(abs(among).max()))
