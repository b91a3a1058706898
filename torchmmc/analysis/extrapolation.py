"""The limit of a series of lattices as their spacing goes to zero, or of sizes as N grows."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from torchmmc.data import Array

# The chance of a χ² at which a fit is rejected. It is small, since a report makes a dozen fits, a
# false rejection costs most of the precision, and a slight curvature enters the error anyway.
_UNLIKELY = 1e-3


@dataclass(frozen=True)
class Extrapolation:
    """A polynomial in x, fitted to the `used` points with the least x.

    Attributes:
        coefficients: lowest first, so the first is the limit.
        error: of the limit, with the `statistical` one and that of the fit's form.
        sound: false if no fit describes the data, or none is left to test.
    """

    coefficients: Array
    error: float
    statistical: float
    chi2: float
    freedoms: int
    used: int
    sound: bool

    @property
    def limit(self) -> float:
        return float(self.coefficients[0])


def widening(chi2: float, freedoms: int) -> float:
    """The factor by which errors must grow for a fit to describe its data."""
    return math.sqrt(max(1, chi2 / max(freedoms, 1)))


def _fit(x: Array, y: Array, errors: Array, degree: int, logarithm: bool = False) -> Extrapolation:
    """A weighted fit of a polynomial. With a `logarithm`, its last term is x log x."""
    powers = (x[:, None] / x.max()) ** np.arange(degree + 1)
    if logarithm:
        powers[:, -1] = powers[:, 1] * np.log(powers[:, 1])
    solver = np.linalg.pinv(powers / errors[:, None])
    scaled, error = solver @ (y / errors), float(np.linalg.norm(solver[0]))
    chi2, freedoms = float(np.sum(((powers @ scaled - y) / errors) ** 2)), len(x) - degree - 1
    sound = len(np.unique(x)) > degree + 1 and chdtrc(freedoms, chi2) > _UNLIKELY
    coefficients = scaled / x.max() ** np.arange(degree + 1)
    return Extrapolation(coefficients, error, error, chi2, freedoms, len(x), bool(sound))


def extrapolate(x: Array, y: Array, errors: Array, power_is_known: bool = True) -> Extrapolation:
    """The limit at x = 0, where x is the leading power of the spacing or of 1/N.

    A line is tried first, then a parabola, and then both without the largest x, and so on. If none
    describes the data, the line goes through the two least x.

    The error grows with χ²/dof, and holds what one more term does to the limit. Unless the
    `power_is_known`, that term is x log x, which is what a change of the power adds. Two values
    cannot show this, so there half the distance from the nearer one to the limit stands for it.
    """
    order, steps = np.argsort(x, kind="stable"), np.unique(x)
    x, y, errors = x[order], y[order], errors[order]

    def finest(count: int, degree: int, logarithm: bool = False) -> Extrapolation:
        own = x <= steps[count - 1]
        return _fit(x[own], y[own], errors[own], degree, logarithm)

    forms = [(k, degree) for k in range(len(steps), 2, -1) for degree in (1, 2) if k > degree + 1]
    count, degree = next((f for f in forms if finest(*f).sound), (min(len(steps), 3), 1))
    fit = finest(count, degree)
    if not fit.sound:  # the χ² stays that of three values
        nearest = finest(2, 1)
        fit = replace(fit, coefficients=nearest.coefficients, statistical=nearest.statistical)
    other = (fit.limit + y[0]) / 2
    if count > 2:
        other = finest(count, degree + 1, logarithm=not power_is_known).limit
    error = math.hypot(widening(fit.chi2, fit.freedoms) * fit.statistical, other - fit.limit)
    return replace(fit, error=error)
