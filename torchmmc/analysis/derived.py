"""Fluctuation observables, and whether a symmetry is broken."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.estimator import Estimator, Series
from torchmmc.analysis.functions import function_of_means
from torchmmc.data import Array
from torchmmc.errors import InputError

DERIVED = ("specific_heat", "susceptibility", "binder")

# The variance of |m| over its squared mean is π/2 − 1 around zero, and falls to 0 away from it.
_NARROW = 0.12


class Definition(NamedTuple):
    """A function of the means of some products of observables.

    If it is `centred`, it stays the same when a constant is added to an observable.
    """

    products: list[tuple[str, ...]]
    function: Callable[..., Any]
    centred: bool = False


def definition(name: str, n: int, order: str, temperature: Any = None) -> Definition:
    """An observable's mean, or one of `DERIVED`. With the order parameter m:

    specific_heat = Var(S) / N², susceptibility = N² Var(m), binder = 1 − ⟨m⁴⟩ / 3⟨m²⟩².

    On a thermal circle, the specific heat is dE/dT / N². As ∂S/∂β is the primitive estimator of E,
    that is its covariance with the virial one, over T²N².
    """
    if name == "binder":
        return Definition([(order,) * 2, (order,) * 4], lambda m2, m4: 1 - m4 / (3 * m2**2))
    if name == "susceptibility":
        return _covariance(order, order, n**2)
    if name != "specific_heat":
        return Definition([(name,)], lambda mean: mean)
    if temperature is None:
        return _covariance("action", "action", n**2)
    return _covariance("energy", "primitive_energy", (n / temperature) ** 2)


def _covariance(one: str, other: str, factor: Any) -> Definition:
    if one == other:
        return Definition([(one,), (one, one)], lambda x, xx: factor * (xx - x * x), True)
    return Definition(
        [(one,), (other,), (one, other)], lambda x, y, xy: factor * (xy - x * y), True
    )


def composed(
    function: Any, names: Sequence[Any], define: Callable[[str], Definition]
) -> tuple[Callable[..., Any], list[Definition]]:
    """A user's function of named quantities, as one of the means of all their products."""
    if isinstance(function, str) and not names:
        function, names = (lambda value: value), [function]
    if not (callable(function) and names and all(isinstance(name, str) for name in names)):
        raise InputError(
            "estimate needs a function, and then the names of its observables; to use another "
            "series, make it an observable of the run"
        )
    parts = list(map(define, names))

    def whole(*means: Any) -> Any:
        left = iter(means)
        return function(*(part.function(*(next(left) for _ in part.products)) for part in parts))

    return whole, parts


def two_parts(function: Callable[..., Any], *means: Any) -> Array:
    """The real and the imaginary part of a user's result."""
    result = function(*means)
    try:
        values = np.asarray(result, np.complex128)
    except (TypeError, ValueError):
        values = None
    if result is None or values is None:
        raise InputError(f"estimate's function must return a number or an array, not {result!r}")
    return np.stack([values.real, values.imag])


def as_series(
    estimator: Estimator, defined: Definition, within: NDArray[np.bool_] | None = None
) -> list[Series]:
    """The series of a definition's products, which are zero but `within` some draws."""
    alone = not defined.centred and [len(product) for product in defined.products] == [1]
    if alone or estimator.escape:  # then every series is withheld
        return [estimator.series(product[0]) for product in defined.products]
    known = {name: _Variable.of(estimator, name) for name in set().union(*defined.products)}
    return [
        _product([known[name] for name in product], defined.centred, within)
        for product in defined.products
    ]


def value_of(estimator: Estimator, defined: Definition) -> tuple[float, float]:
    found = function_of_means(estimator, defined.function, as_series(estimator, defined))
    return float(found.value), float(found.error)


def response(
    estimator: Estimator, name: str, within: NDArray[np.bool_] | None = None
) -> tuple[float, float]:
    """N² times the variance of an observable, with its error; perhaps `within` some draws."""
    defined = definition("susceptibility", estimator.draws.layout["eigenvalues"].shape[-1], name)
    if within is None:
        return value_of(estimator, defined)
    series = [*as_series(estimator, defined, within), Series(lambda: [within.astype(np.float64)])]
    found = function_of_means(
        estimator, lambda x, xx, share: defined.function(x / share, xx / share), series
    )
    return float(found.value), float(found.error)


class _Variable(NamedTuple):
    """An observable's draws, its value in each vacuum, and the Pareto shape of its tail."""

    values: Array
    previews: Array | None
    shape: float

    @classmethod
    def of(cls, estimator: Estimator, name: str) -> Self:
        series = estimator.series(name)
        verdict = estimator.quoted.get(name) or estimator.means(series, compared=False)[0].verdict
        shape = verdict.get("pareto_k", float(series.known))
        return cls(estimator.draws.series(name).astype(np.float64), series.previews, shape)


@np.errstate(all="ignore")
def _product(factors: list[_Variable], centred: bool, within: NDArray[np.bool_] | None) -> Series:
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
