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
    samples: Mapping[str, Array],
    n: int,
    mixture: Mixture,
    order: str = "abs_m1",
    temperature: float | None = None,
) -> dict[str, tuple[float, float]]:
    """(value, error) of each of `DERIVED`. With the order parameter m:

    specific_heat = Var(S) / N², susceptibility = N² Var(m), binder = 1 − ⟨m⁴⟩ / 3⟨m²⟩².

    On a thermal circle, the specific heat is dE/dT / N². As ∂S/∂β is the primitive estimator of E,
    that is its covariance with the virial one, over T²N². At a wall there is no virial one.
    """
    names = (*(("energy", "primitive_energy") if temperature else ("action",) * 2), order)
    series = [samples[name].astype(np.float64) for name in names]
    origins, factor = [each.mean() for each in series], n**2 / (temperature or 1) ** 2
    factor *= np.nan if temperature and np.array_equal(series[0], series[1]) else 1

    def terms(*given: Array) -> list[Array]:
        one, other, centred = (x - origin for x, origin in zip(given, origins, strict=True))
        return [one, other, one * other, centred, centred**2, given[2] ** 2, given[2] ** 4]

    def values(a: Array, b: Array, ab: Array, c: Array, c2: Array, m2: Array, m4: Array) -> Array:
        return np.array([factor * (ab - a * b), n**2 * (c2 - c**2), 1 - m4 / (3 * m2**2)])

    # A rare vacuum far from the others moves a variance much more than it moves a mean.
    seen = [each for each in map(mixture.previews, names) if each is not None]
    previews = terms(*seen) if len(seen) == len(names) else []
    found = function_of_means(values, [[term] for term in terms(*series)], mixture, previews)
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
