"""Means with the phase θ of a weight, from draws that follow its modulus.

The mean of x is r = ⟨x e^(iθ)⟩/⟨e^(iθ)⟩. The series r + (x − r) e^(iθ)/⟨e^(iθ)⟩ has that mean and,
to first order, its error. So the `Estimator` takes its two parts like any other series.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.estimator import Estimator, Series
from torchmmc.analysis.mixture import LEAST_VISITS
from torchmmc.data import COSINE, SINE, Array
from torchmmc.vacua.signs import CLEAR, Signs

Complex = NDArray[np.complex128]

_ROUNDING = 1e-6  # of an angle


class Phases:
    """The phase of a run's draws.

    Attributes:
        mean, error: of e^(iθ). They are NaN if some draws have no definite phase.
        estimates: of cos θ, and of sin θ unless that is zero, as messages call them.
        real: whether e^(iθ) is only a sign, up to a constant.
    """

    def __init__(self, estimator: Estimator, units: Complex) -> None:
        self._estimator, self._units, self._weights = estimator, units, estimator.mixture.weights()
        parts = [replace(estimator.series(name), fitted=False) for name in (COSINE, SINE)]
        cosine, sine = (estimator.mean(part).quoted() for part in parts)
        self.estimates = {"the sign": cosine}
        if np.abs(units.imag).max() > _ROUNDING:
            self.estimates["the sine of the phase"] = sine
        self._series = parts
        self.mean = complex((self._weights * units).sum())
        self.error = math.hypot(*(part["error"] or 0 for part in self.estimates.values()))
        self.real = bool(np.abs((units * units.flat[0].conj()).imag).max() < _ROUNDING)

    @classmethod
    def of(cls, estimator: Estimator) -> Self | None:
        """None if the weight has no phase, or the same one at every draw."""
        if COSINE not in estimator.draws.layout:
            return None
        units = estimator.draws.series(COSINE) + 1j * estimator.draws.series(SINE)
        return None if np.abs(units - units.flat[0]).max() < _ROUNDING else cls(estimator, units)

    @property
    def lost(self) -> bool:
        """Whether the mean phase may be zero, so that no mean is known."""
        return not abs(self.mean) > CLEAR * self.error + _ROUNDING

    def quoted(self) -> dict[str, Any]:
        """The summary's `sign`: the mean of cos θ, and that of sin θ as its imaginary part."""
        return with_imaginary(*self.estimates.values())

    def by_vacuum(self) -> Signs:
        """The mean within each vacuum that has enough draws."""
        visits = self._estimator.mixture.visits
        listed = np.flatnonzero(visits >= LEAST_VISITS).tolist()
        signs = Signs(np.zeros(len(visits), complex), np.ones(len(visits)))
        cosines, sines = (self._estimator.mean(each, listed).by_vacuum for each in self._series)
        for k in listed:
            signs.means[k] = complex(cosines[k]["mean"] or 0, sines[k]["mean"] or 0)
            signs.errors[k] = math.hypot(cosines[k]["error"] or 0, sines[k]["error"] or 0)
        return signs

    @cached_property
    def _factors(self) -> Complex:
        return self._units * (math.nan if self.lost else 1 / self.mean)

    def weights(self) -> Array:
        """The weight of each draw in the real part of a mean. Their sum is one."""
        return np.asarray(self._weights * self._factors.real)

    def parts(self, series: Series) -> list[Series]:
        """The series whose means are the real and, unless it is zero, the imaginary part."""
        if self.lost:
            return [replace(series, withheld=True)]
        pieces = partial(self._beside, series)
        ratio = np.sum([(x * factors).sum((0, 1)) for x, factors in pieces(self._weights)], 0)
        ends = {
            side: side * np.max([(side * x).max((0, 1)) for x, _ in pieces(1)], 0)
            for side in (-1, 1)
        }

        def reach(centre: Array, entry: tuple[int, ...], side: int, extreme: float) -> float:
            ways = (series.reach(entry, s, end[entry]) - ratio[entry] for s, end in ends.items())
            return float(centre[entry] + side * max(map(abs, ways)) / abs(self.mean))

        previews, (cosines, sines) = None, (each.previews for each in self._series)
        if series.previews is not None and cosines is not None and sines is not None:
            turns = ((cosines + 1j * sines) / self.mean).reshape(-1, *[1] * len(series.shape))
            previews = ratio + (series.previews - ratio) * turns

        def part(of: Callable[[Any], Array]) -> Series:
            return replace(
                series,
                pieces=lambda: (of(ratio + (x - ratio) * factors) for x, factors in pieces(1)),
                previews=None if previews is None else of(previews),
                reach=partial(reach, of(ratio)),
            )

        return [part(np.real)] if self.real else [part(np.real), part(np.imag)]

    def _beside(self, series: Series, weights: Any) -> Iterator[tuple[Array, Complex]]:
        """Each piece of a series, with e^(iθ)/⟨e^(iθ)⟩ times these weights."""
        factors, done = weights * self._factors, 0
        for piece in series.pieces():
            own = factors[:, done : (done := done + piece.shape[1])]
            yield piece.astype(np.float64), own.reshape(*own.shape, *[1] * len(series.shape))


def with_imaginary(real: dict[str, Any], imaginary: dict[str, Any] | None = None) -> dict[str, Any]:
    """The estimate of a mean, from those of its two parts."""
    if imaginary is None:
        return real
    return real | {"imaginary": imaginary["mean"], "imaginary_error": imaginary["error"]}


def is_complex(estimate: dict[str, Any]) -> bool:
    """Whether a mean, or an entry of it, clearly has an imaginary part."""
    keys = "imaginary", "imaginary_error", "error"
    size, error, other = (np.array(estimate.get(key), np.float64) for key in keys)
    return bool((np.abs(size) > CLEAR * error + _ROUNDING * np.nan_to_num(other)).any())
