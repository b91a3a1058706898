"""Fluctuation observables, and whether a symmetry is broken."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.jackknife import function_of_means
from torchmmc.analysis.mixture import Mixture
from torchmmc.data import Array

DERIVED = ("specific_heat", "susceptibility", "binder")

# The variance of |m| over its squared mean is π/2 − 1 around zero, and falls to 0 away from it.
_NARROW = 0.12


def derived(
    samples: Mapping[str, Array], n: int, mixture: Mixture, order: str = "abs_m1"
) -> dict[str, tuple[float, float]]:
    """(value, error) of each of `DERIVED`. With the order parameter m:

    specific_heat = Var(S) / N², susceptibility = N² Var(m), binder = 1 − ⟨m⁴⟩ / 3⟨m²⟩².
    """
    action, m = samples["action"], samples[order].astype(np.float64)
    origins = action.mean(), m.mean()

    def terms(action: Array, m: Array) -> list[Array]:
        action, centred = action - origins[0], m - origins[1]
        return [action, action**2, centred, centred**2, m**2, m**4]

    def values(s: Array, s2: Array, c: Array, c2: Array, m2: Array, m4: Array) -> Array:
        return np.array([n**2 * (s2 - s**2), n**2 * (c2 - c**2), 1 - m4 / (3 * m2**2)])

    # A rare vacuum far from the others moves a variance much more than it moves a mean.
    seen = mixture.previews("action"), mixture.previews(order)
    previews = [] if seen[0] is None or seen[1] is None else terms(seen[0], seen[1])
    found = function_of_means(values, [[term] for term in terms(action, m)], mixture, previews)
    return {name: (float(v), float(e)) for name, v, e in zip(DERIVED, *found, strict=True)}


def is_broken(order: Array) -> bool:
    """Whether draws of the size of an order parameter stay away from zero."""
    return bool(order.var() < _NARROW * order.mean() ** 2) and order.size > 1


def in_broken_vacua(m1: Array, labels: NDArray[np.int32]) -> NDArray[np.bool_]:
    """The draws of those vacua of an even action that break its symmetry."""
    return np.isin(labels, [k for k in np.unique(labels) if is_broken(np.abs(m1[labels == k]))])


def angle_density(angles: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Heights and edges between ±π. `weights` has one for each draw."""
    each = None if weights is None else np.broadcast_to(weights[..., None], angles.shape)
    return np.histogram(angles, 60, (-np.pi, np.pi), density=True, weights=each)
