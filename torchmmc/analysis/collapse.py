"""The scaling collapse of curves at several sizes L: y = L^h f((g − g_c)/L^w).

The curves are compared at fixed places on that of the largest size, so f needs no model and the fit
cannot gain by pulling the curves apart. The parameters are (v, w, h), where v = w (g₀ − g_c) is the
speed by log L of the largest size's middle g₀. Unlike g_c, that stays finite as w goes to zero.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares
from scipy.special import exprel, fdtrc

from torchmmc.analysis.jackknife import SAMPLES, error_of
from torchmmc.data import Array
from torchmmc.errors import InputError

PARAMETERS = ("critical", "width_power", "height_power")

_PLACES, _TESTED = 24, [2, 8, 15, 21]  # at which curves are compared, and those of the χ²
_MOST_FREEDOMS = 8  # so many directions of the residuals' covariance are well known
_WIDTH_POWERS, _SHIFTS = np.arange(-3.95, 4, 0.1), np.linspace(-0.4, 1.4, 37)  # first guesses
_LEAST_COMMON = 0.4  # of the narrowest scaled range, for a first guess
_MARGIN = 0.02  # of the common range, at either end
_STARTS, _ROUNDS = 6, 3


class Sized(NamedTuple):
    """The curve of one size, with its values (couplings, 1 + SAMPLES) on a fine grid."""

    size: float
    grid: Array
    values: Array


class Collapse(NamedTuple):
    """A fit. `samples` are (PARAMETERS, 1 + SAMPLES)."""

    samples: Array
    chi2: float
    freedoms: int
    p_value: float


@dataclass
class _Fit:
    """Curves by ascending size, and the values of those `PARAMETERS` that are `fixed`."""

    curves: Sequence[Sized]
    fixed: Mapping[str, float]

    def __post_init__(self) -> None:
        self.logs = np.log([curve.size / self.curves[-1].size for curve in self.curves])
        self.ends = np.array([curve.grid[[0, -1]] for curve in self.curves])
        self.middle = self.ends[-1].mean()
        self.free = np.array([name not in self.fixed for name in PARAMETERS])

    def complete(self, free: Array) -> Array:
        found = np.array([self.fixed.get(name, 0.0) for name in PARAMETERS])
        found[self.free] = free
        if not self.free[0]:
            found[0] = found[1] * (self.middle - found[0])
        return found

    def _map(self, v: float, w: float) -> tuple[Array, Array]:
        """For each size, the factor of distances from the middle, and the image of the middle."""
        return np.exp(w * self.logs), self.middle + v * self.logs * exprel(w * self.logs)

    def places(self, v: float, w: float) -> tuple[Array, float]:
        """Distances from the middle that all curves cover, and their share of the narrowest."""
        factors, images = self._map(v, w)
        ends = (self.ends - images[:, None]) / factors[:, None]
        low, width = ends[:, 0].max(), ends[:, 1].min() - ends[:, 0].max()
        return low + width * np.linspace(_MARGIN, 1 - _MARGIN, _PLACES), width / np.diff(ends).min()

    def scaled(self, functions: Sequence[CubicSpline], parameters: Array, places: Array) -> Array:
        """(sizes, places). Beyond its ends, a curve goes on straight."""
        (factors, images), rows = self._map(*parameters[:2]), []
        for function, factor, image in zip(functions, factors, images, strict=True):
            inside = (at := image + factor * places).clip(function.x[0], function.x[-1])
            rows.append(function(inside) + function(inside, 1) * (at - inside))
        return np.asarray(np.array(rows) * np.exp(-parameters[2] * self.logs)[:, None])

    def splines(self, sample: int) -> list[CubicSpline]:
        return [CubicSpline(curve.grid, curve.values[:, sample]) for curve in self.curves]

    def mismatch(self, splines: list[CubicSpline], parameters: Array) -> float:
        """How far the curves are apart, against how much they vary."""
        places, common = self.places(*parameters[:2])
        if not common > _LEAST_COMMON:
            return np.inf
        rows = self.scaled(splines, parameters, places)
        return float(rows.var(0).mean() / (rows.mean(0).var() + 1e-300))

    def guesses(self, splines: list[CubicSpline]) -> list[Array]:
        found = []
        widths = _WIDTH_POWERS if self.free[1] else [self.fixed["width_power"]]
        for w, shift in itertools.product(widths, _SHIFTS if self.free[0] else [0]):
            image = self.ends[0, 0] + shift * np.ptp(self.ends[0])
            v = (image - self.middle) / self.logs[0] / exprel(w * self.logs[0])
            guess = self.complete(np.array([v, w, 0])[self.free])
            places, common = self.places(*guess[:2])
            if common > _LEAST_COMMON:
                sizes = np.abs(self.scaled(splines, guess, places)[[0, -1]]).mean(1)
                guess[2] += self.free[2] * np.log(sizes[0] / sizes[1]) / self.logs[0]
                found.append(guess)
        return sorted(found, key=lambda guess: self.mismatch(splines, guess))[:_STARTS]

    def weights(self, parameters: Array, places: Array) -> Array:
        errors = [CubicSpline(curve.grid, error_of(curve.values)) for curve in self.curves]
        own = np.abs(self.scaled(errors, parameters, places))
        return np.asarray(1 / own.clip(min=own.mean(1, keepdims=True) / 10))

    def residuals(
        self, free: Array, splines: list[CubicSpline], places: Array, weights: Array
    ) -> Array:
        rows = self.scaled(splines, self.complete(free), places)
        return np.asarray((rows - np.average(rows, 0, weights**2)) * weights)

    def solved(self, start: Array, *given: object) -> Array:
        if not self.free.any():
            return start
        fit = least_squares(
            lambda free: self.residuals(free, *given).ravel(),  # type: ignore[arg-type]
            start[self.free],
            x_scale=np.array([np.ptp(self.ends[-1]), 1, 1])[self.free],
            xtol=1e-12,
            ftol=1e-12,
        )
        return self.complete(fit.x)

    def settled(self, splines: list[CubicSpline], parameters: Array) -> Array:
        """The fit from one start. The common range and the errors follow it."""
        for _ in range(_ROUNDS):
            places, common = self.places(*parameters[:2])
            if common > 0:
                parameters = self.solved(
                    parameters, splines, places, self.weights(parameters, places)
                )
        return parameters


def collapse(curves: Sequence[Sized], fixed: Mapping[str, float]) -> Collapse:
    """The collapse of curves by ascending size."""
    fit = _Fit(curves, fixed)
    splines = fit.splines(0)
    settled = [fit.settled(splines, guess) for guess in fit.guesses(splines)]
    best = min(settled, key=lambda each: fit.mismatch(splines, each), default=None)
    if best is None or not fit.mismatch(splines, best) < np.inf:
        raise InputError(
            "the curves do not collapse within the couplings that were run; cover the same part "
            "of the curve at every size"
        )
    places = fit.places(*best[:2])[0]
    weights, found, residuals = fit.weights(best, places), [], []
    for own in map(fit.splines, range(1 + SAMPLES)):
        found.append(fit.solved(best, own, places, weights))
        residuals.append(
            fit.residuals(found[-1][fit.free], own, places, weights)[:, _TESTED].ravel()
        )
    v, w, h = np.transpose(found)
    critical = fit.middle - v / w if fit.free[0] else np.full_like(v, fixed["critical"])
    freedoms = min(len(_TESTED) * (len(curves) - 1) - int(fit.free.sum()), _MOST_FREEDOMS)
    return Collapse(np.array([critical, w, h]), *_test(np.array(residuals), freedoms))


def _test(residuals: Array, freedoms: int) -> tuple[float, int, float]:
    """χ², its degrees of freedom and its chance, in the directions where the residuals vary most.

    The points of a curve are strongly correlated, and their covariance is itself an estimate.
    """
    _, sizes, directions = np.linalg.svd(residuals[1:] - residuals[1:].mean(0), full_matrices=False)
    pulls = directions[:freedoms] @ residuals[0] / sizes[:freedoms]
    chi2, left = float(pulls @ pulls) * SAMPLES / (SAMPLES - 1), SAMPLES - freedoms
    return chi2, freedoms, float(fdtrc(freedoms, left, chi2 * left / freedoms / (SAMPLES - 1)))
