"""The peaks and crossings of curves that are known in every sample of the jackknife."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import peak_prominences

from torchmmc.analysis.jackknife import error_of
from torchmmc.data import Array

Curve = Callable[[Array], Array]  # from couplings to values (couplings, 1 + SAMPLES)

_CLEAR = 3.0  # errors, by which a peak stands out on either side, or two curves are apart
_RESOLVED = 0.02  # of a peak's prominence: how far the points beside its top may lie below it
_FINE, _MOST_ZOOMS = 33, 6
_NEWTON_STEPS = 6


class Landmark(NamedTuple):
    """The place of a peak or a crossing and the curve's value there, in each sample.

    Attributes:
        spread: half the distance between the first and the last, if noise makes several of it.
    """

    place: Array
    value: Array
    spread: float = 0.0


def _each_at(spline: CubicSpline, places: Array, order: int = 0) -> Array:
    """Each sample's curve, or a derivative of it, at that sample's own place."""
    return np.diagonal(spline(places, order))


def _root(spline: CubicSpline, start: float, order: int) -> Array:
    """Where each sample's curve, or a derivative of it, is zero near a place."""
    places = np.full(spline.c.shape[-1], start)
    for _ in range(_NEWTON_STEPS):
        step = _each_at(spline, places, order) / _each_at(spline, places, order + 1)
        places = (places - step).clip(spline.x[0], spline.x[-1])
    return places


def peak(curve: Curve, grid: Array) -> Landmark | None:
    """The highest peak that stands clearly above the curve on both its sides."""
    values = curve(grid)
    if not np.isfinite(values).all():
        return None
    whole = values[:, 0]
    tops = 1 + np.flatnonzero((whole[1:-1] > whole[:-2]) & (whole[1:-1] > whole[2:]))
    for top in tops[np.argsort(-whole[tops])]:
        (prominence,), *feet = peak_prominences(whole, [top])
        drops = values[top] - values[np.concatenate(feet)]
        if (drops[:, 0] > _CLEAR * error_of(drops)).all():
            return _summit(curve, grid, whole, int(top), prominence)
    return None


def _summit(curve: Curve, grid: Array, whole: Array, top: int, prominence: float) -> Landmark:
    for _ in range(_MOST_ZOOMS):
        resolved = whole[top] - whole[[top - 1, top + 1]].min() < _RESOLVED * prominence
        reach, near = 4 if resolved else 1, (grid[top - 1], grid[top + 1])
        grid = np.linspace(grid[max(top - reach, 0)], grid[min(top + reach, len(grid) - 1)], _FINE)
        whole = (values := curve(grid))[:, 0]
        inside = (grid > near[0]) & (grid < near[1])
        top = int(np.where(inside, whole, -np.inf).argmax().clip(1, _FINE - 2))
        if resolved:
            break
    places = _root(spline := CubicSpline(grid, values), grid[top], 1)
    return Landmark(places, _each_at(spline, places))


def crossings(one: Curve, other: Curve, grid: Array) -> Iterator[Landmark]:
    """The places between which two curves are clearly apart, first one way and then the other.

    Curves that only run together, as they do where they saturate, have none.
    """
    apart = one(grid) - other(grid)
    if not np.isfinite(apart).all():
        return
    clear = np.flatnonzero(np.abs(apart[:, 0]) > _CLEAR * error_of(apart))
    for first, last in itertools.pairwise(clear):
        if apart[first, 0] * apart[last, 0] < 0:
            fine = np.linspace(grid[first], grid[last], 2 * _FINE)
            values = one(fine)
            spline = CubicSpline(fine, values - other(fine))
            roots = CubicSpline(fine, spline(fine)[:, 0]).roots(extrapolate=False)
            places = _root(spline, roots[len(roots) // 2], 0)
            yield Landmark(places, _each_at(CubicSpline(fine, values), places), np.ptp(roots) / 2)
