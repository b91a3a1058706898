"""What draws say of fermions on a thermal circle: their mean phase, and whether chains escape."""

from typing import Any

import numpy as np

from torchmmc.analysis.draws import Draws
from torchmmc.analysis.estimates import KEYS
from torchmmc.analysis.mixture import Mixture
from torchmmc.data import FLATNESS, SOME_PHASES

LASTING, ESCAPED = 20, 20.0  # draws, and the flatness of a chain that has gone


def escape(draws: Draws) -> str:
    """The warning if a chain has run off along a flat direction; or else nothing."""
    if FLATNESS not in draws.layout:
        return ""
    gone = np.median(draws.series(FLATNESS)[:, -LASTING:], 1) > ESCAPED
    return bool(gone.any()) * (
        f"{gone.sum()} of {len(gone)} chains have escaped along a flat direction, where the "
        "fermions cancel the bosons' attraction, so no mean is quoted; raise model.N or "
        "model.temperature, or add a mass"
    )


def sign_in_time(draws: Draws, mixture: Mixture) -> dict[str, Any] | None:
    """The estimate of ⟨cos θ⟩ from the draws that have it; None if those are too few.

    They are far apart, and so count as independent, but for the repeats of a rejection.
    """
    phases = draws.series(SOME_PHASES)
    measured = np.isfinite(phases)
    angles, places = np.unique(phases[measured], return_inverse=True)
    if measured.sum() < 2:
        return None
    weights = np.bincount(places, mixture.weights()[measured])
    weights, values = weights / weights.sum(), np.cos(angles)
    mean, count = float(weights @ values), float(1 / (weights @ weights))
    error = float(np.sqrt(weights @ (values - mean) ** 2 / max(count - 1, 1)))
    return dict.fromkeys(KEYS) | {"mean": mean, "error": error, "ess": count}
