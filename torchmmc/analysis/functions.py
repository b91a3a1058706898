"""Any function of means, with its error.

To first order the function is the mean of one more series, which the `Estimator` takes like any
other. What the function does beyond first order, within the errors of its arguments, is added.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from torchmmc.analysis.estimator import Estimator, Mean, Series, together
from torchmmc.analysis.phases import Phases, is_complex, with_imaginary
from torchmmc.data import Array

_STEP = 0.1  # of an error, for the derivatives
_SPAN = 3.0  # errors, within which the function must be smooth
_WAYS, _STOPS = 16, 12  # straight ways through that span, and the points on each
_BENT = 0.05  # of the first-order error; a smaller second order needs no closer look


@dataclass(frozen=True)
class Result:
    """A function of means, with its error.

    Attributes:
        value, error: NaN where the draws cannot give it.
        singular: whether some entry has a pole, or no value, within the errors of the means.
        given: for each series, the estimates of its entries.
        linear: those of each entry of the value, to first order.
    """

    value: Array
    error: Array
    singular: bool
    given: list[list[Mean]]
    linear: list[Mean]


@np.errstate(all="ignore")
def function_of_means(
    estimator: Estimator,
    function: Callable[..., Array],
    series: Sequence[Series],
    compared: bool = False,
) -> Result:
    """The function at the means of these series. Its R-hat is left out unless it is `compared`.

    The means are those with any phase, and complex if one of them clearly is.
    """
    if phases := Phases.of(estimator):
        function, series = _with_phases(estimator, function, list(map(phases.parts, series)))
    given = [estimator.means(own, compared=False) for own in series]
    means = [mean for own in given for mean in own]
    centre, errors = (np.array([m.drawn[k] for m in means], np.float64) for k in ("mean", "error"))
    errors, unseen = np.nan_to_num(errors), np.array([mean.unseen for mean in means])
    bounds = np.cumsum([math.prod(own.shape) for own in series])[:-1]

    def called(x: Array) -> Array:
        """Call it with copies: a user's function may change or reuse its arrays."""
        parts = zip(np.split(x.copy(), bounds), series, strict=True)
        return np.array(function(*(part.reshape(own.shape)[()] for part, own in parts)), np.float64)

    value = called(centre)

    def change(shift: Array) -> Array:
        with contextlib.suppress(ArithmeticError, ValueError):  # as math.log(-1) raises
            return (called(centre + shift) - value).ravel()
        return np.full(value.size, np.nan)

    def deviations() -> Iterator[Array]:
        for pieces in zip(*(own.pieces() for own in series), strict=True):
            flat = [x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in pieces]
            yield np.nan_to_num(np.concatenate(flat, 2) - centre, posinf=0, neginf=0)

    slopes = _slopes(change, _STEP * errors + 1e-9 * np.abs(np.nan_to_num(centre)))
    first_order = _first_order(estimator, slopes, deviations, series, np.split(centre, bounds))
    linear = estimator.means(first_order, compared)
    error = np.array([mean.drawn["error"] for mean in linear], np.float64)
    ways = _ways(deviations(), estimator.draws.count, np.hypot(errors, unseen))
    bend = _second_order(change, slopes, ways, error)
    missed = np.maximum(abs(slopes) @ unseen, [mean.unseen for mean in linear])
    error = np.hypot.reduce([error, missed, bend])

    def lacking(key: str) -> NDArray[np.bool_]:
        """The results that feel a mean without this key. It may be off by any amount."""
        shift = (1 + np.abs(centre)) * np.linspace(0.3, 0.7, len(means))
        shift = np.where([key in mean.verdict for mean in means], shift, 0)
        felt = [change(shift) != 0, change(-shift) != 0] * bool(shift.any())
        return np.asarray(np.any([~np.isfinite(value.ravel()), *felt], 0))

    singular = bool((np.isnan(bend) & ~lacking("error")).any())
    error = np.where(lacking("error"), np.nan, error).reshape(value.shape)
    value = np.where(lacking("mean").reshape(value.shape), np.nan, value)
    return Result(value, error, singular, given, linear)


def _with_phases(
    estimator: Estimator, function: Callable[..., Array], parts: list[list[Series]]
) -> tuple[Callable[..., Array], list[Series]]:
    """A function of the parts of the means, and their series: all real ones come first."""
    real, imaginary = [own[0] for own in parts], [own[-1] for own in parts]
    estimates = (
        with_imaginary(*(together(estimator.means(each, False), each.shape) for each in own))
        for own in parts
    )
    if not any(map(is_complex, estimates)):
        return function, real

    def of_parts(*means: Array) -> Array:
        pairs = zip(means[: len(real)], means[len(real) :], strict=True)
        return np.real(function(*(a + 1j * b for a, b in pairs)))

    return of_parts, real + imaginary


def _slopes(change: Callable[[Array], Array], steps: Array) -> csr_array:
    """(results, means). Each result of an array usually depends on few of the means."""
    rows = []
    for index, step in enumerate(steps):
        shift = step * (np.arange(len(steps)) == index)
        slopes = (change(shift) - change(-shift)) / (2 * step)
        rows.append(csr_array(np.nan_to_num(slopes, posinf=0, neginf=0)[None]))
    return vstack(rows).T.tocsr()


def _first_order(
    estimator: Estimator,
    slopes: csr_array,
    deviations: Callable[[], Iterator[Array]],
    series: Sequence[Series],
    centres: list[Array],
) -> Series:
    def pieces() -> Iterator[Array]:
        for x in deviations():
            yield (slopes @ x.reshape(-1, x.shape[2]).T).T.reshape(*x.shape[:2], -1)

    vacua, previews = len(estimator.mixture.visits), None
    if any(own.previews is not None for own in series):
        # A series without previews is taken to be the same in every vacuum.
        parts = [
            np.zeros((vacua, mean.size))
            if own.previews is None
            else own.previews.reshape(vacua, -1) - mean
            for own, mean in zip(series, centres, strict=True)
        ]
        previews = (slopes @ np.concatenate(parts, 1).T).T
    return Series(pieces, slopes.shape[:1], previews)


def _ways(deviations: Iterator[Array], draws: int, errors: Array) -> Array:
    """Shifts of the means that are correlated as the draws are. Each mean goes to ±`_SPAN`."""
    times, done, found = np.linspace(0, draws - 1, _WAYS).astype(int), 0, []
    for x in deviations:
        found += [
            x[k % len(x), t - done] for k, t in enumerate(times) if 0 <= t - done < x.shape[1]
        ]
        done += x.shape[1]
    ways = np.nan_to_num(np.array(found) / np.abs(found).max(0)) * _SPAN * errors
    return np.concatenate([ways, -ways])


def _second_order(
    change: Callable[[Array], Array], slopes: csr_array, ways: Array, first: Array
) -> Array:
    """The error that the curvature adds, which is √2 σ² for a square. It is NaN beside a pole."""

    def farthest(share: float) -> Array:
        return np.abs([change(way) - slopes @ way for way in share * ways]).max(0)

    outer = farthest(1.0)
    bend = np.where(np.isfinite(outer), outer * math.sqrt(2) / _SPAN**2, np.nan)
    if not (bent := bend > _BENT * first).any():
        return bend
    # A smooth function strays the more, the farther it is followed.
    inner = np.max([farthest(stop / _STOPS) for stop in range(1, _STOPS)], 0)
    return np.where(bent & ~(inner < 1.5 * outer), np.nan, bend)
