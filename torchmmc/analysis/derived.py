"""Fluctuation observables, and whether a symmetry is broken."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.estimator import Estimator, Series
from torchmmc.analysis.functions import function_of_means
from torchmmc.data import Array

DERIVED = ("specific_heat", "susceptibility", "binder")

# The variance of |m| over its squared mean is π/2 − 1 around zero, and falls to 0 away from it.
_NARROW = 0.12


def derived(
    estimator: Estimator, order: str = "abs_m1", temperature: float | None = None
) -> dict[str, tuple[float, float]]:
    """(value, error) of each of `DERIVED`. With the order parameter m:

    specific_heat = Var(S) / N², susceptibility = N² Var(m), binder = 1 − ⟨m⁴⟩ / 3⟨m²⟩².

    On a thermal circle, the specific heat is dE/dT / N². As ∂S/∂β is the primitive estimator of E,
    that is its covariance with the virial one, over T²N². At a wall there is no virial one.
    """
    series = estimator.draws.series
    if not temperature:
        heat = response(estimator, "action", "action")
    elif np.array_equal(series("energy"), series("primitive_energy")):
        heat = np.nan, np.nan
    else:
        heat = response(estimator, "energy", "primitive_energy", 1 / temperature**2)
    m = _Variable.of(estimator, order)
    moments = [_product([m] * k, centred=False) for k in (2, 4)]
    binder = function_of_means(estimator, lambda m2, m4: 1 - m4 / (3 * m2**2), moments)
    found = heat, _covariance(estimator, m, m), (float(binder.value), float(binder.error))
    return dict(zip(DERIVED, found, strict=True))


def response(
    estimator: Estimator,
    one: str,
    other: str,
    factor: float = 1.0,
    within: NDArray[np.bool_] | None = None,
) -> tuple[float, float]:
    """N² times the covariance of two observables, with its error; perhaps `within` some draws."""
    a = _Variable.of(estimator, one)
    b = a if other == one else _Variable.of(estimator, other)
    return _covariance(estimator, a, b, factor, within)


def _covariance(
    estimator: Estimator,
    a: "_Variable",
    b: "_Variable",
    factor: float = 1.0,
    within: NDArray[np.bool_] | None = None,
) -> tuple[float, float]:
    terms = [_product(factors, within=within) for factors in ([a], [b], [a, b])]
    terms += [] if within is None else [Series(lambda: [within.astype(np.float64)])]
    factor *= estimator.draws.layout["eigenvalues"].shape[-1] ** 2

    def covariance(x: Array, y: Array, xy: Array, share: Array | float = 1.0) -> Array:
        return factor * (xy / share - x * y / share**2)

    found = function_of_means(estimator, covariance, terms)
    return float(found.value), float(found.error)


class _Variable(NamedTuple):
    """An observable's draws, its value in each vacuum, and the Pareto shape of its tail."""

    values: Array
    previews: Array | None
    shape: float

    @classmethod
    def of(cls, estimator: Estimator, name: str) -> Self:
        series = estimator.series(name)
        shape = estimator.means(series)[0].verdict.get("pareto_k", float(series.known))
        return cls(estimator.draws.series(name).astype(np.float64), series.previews, shape)


@np.errstate(all="ignore")
def _product(
    factors: list[_Variable], centred: bool = True, within: NDArray[np.bool_] | None = None
) -> Series:
    """The series of a product of variables.

    A rare vacuum far from the others moves such a mean much more than that of a factor.
    """
    values: Array = np.asarray(1 if within is None else within, np.float64)
    previews: Array = np.ones(())
    for each in factors:
        origin = each.values.mean() * centred
        values = values * (each.values - origin)
        previews = previews * (np.nan if each.previews is None else each.previews - origin)
    known = sum(each.shape for each in factors)
    seen = within is None and all(each.previews is not None for each in factors)
    return Series(lambda: [values], previews=previews if seen else None, known=known)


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
