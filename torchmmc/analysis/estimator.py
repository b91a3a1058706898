"""The one way from a run's draws to a mean and its error.

A scalar, each entry of an array and a function of means all become one series of numbers. That
gets the weights of the vacua, the error for its autocorrelation, and the check of its tails.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from torchmmc.analysis.draws import Draws
from torchmmc.analysis.estimates import Estimate
from torchmmc.analysis.in_time import escape
from torchmmc.analysis.mixture import Mixture, Pieces
from torchmmc.analysis.tails import NO_ERROR, NO_EXACT_MEAN, NO_MEAN, heavy_tails
from torchmmc.data import Array

_BATCH_VALUES = 2**22  # of an array's entries that are in memory together
_SWAMPED = 10.0  # errors; beyond, what the draws may have missed makes their mean useless
_MOST_REACHES = 32  # that are sought for one array, since each takes a maximisation
_MOMENTS = ("m1", "m2", "m3", "m4", "abs_m1")

# Given an entry's index, a side ±1 and the farthest draw on that side, it returns how far the
# values that no draw has met can matter. That is infinite where nothing is known.
Reach = Callable[[tuple[int, ...], int, float], float]
NamedReach = Callable[[str, tuple[int, ...], int, float], float]  # with the observable first


def as_drawn(entry: tuple[int, ...], side: int, extreme: float) -> float:
    """The `Reach` of a series that is made of others whose tails have been checked."""
    return extreme


@dataclass(frozen=True)
class Series:
    """Draws that come in pieces (chains, some draws, *shape).

    Attributes:
        previews: (vacua, *shape), its value in each, so that unvisited ones enter its error.
        known: the Pareto shape of each entry's tail, where the action implies one.
        fitted: whether the draws may show a heavier tail than that.
        withheld: whether it has no mean for another reason than its tails.
    """

    pieces: Pieces
    shape: tuple[int, ...] = ()
    previews: Array | None = None
    known: Array | float = 0.0
    reach: Reach = as_drawn
    fitted: bool = True
    withheld: bool = False


@dataclass(frozen=True)
class Mean:
    """What the draws say of one number.

    Attributes:
        drawn: the estimate as if its tails were light.
        unseen: what values that no draw has met may add to the mean.
        verdict: the keys of `drawn` that its tails overrule, and the reasons.
        by_vacuum: the estimates within the vacua that were asked for.
    """

    drawn: Estimate
    unseen: float = 0.0
    verdict: dict[str, Any] = field(default_factory=dict)
    by_vacuum: dict[int, Estimate] = field(default_factory=dict)

    def quoted(self, vacuum: int | None = None) -> dict[str, Any]:
        found = self.drawn if vacuum is None else self.by_vacuum[vacuum]
        error = found["error"] and math.hypot(found["error"], self.unseen)
        return found | {"error": error} | self.verdict


class Estimator:
    """It makes means with errors from a run's draws.

    Only a live run has the observables themselves, and so can `find` how far they reach.

    Attributes:
        reaches: what has been found, by names such as `loops[3] above`. The summary keeps them.
        quoted: the summary's estimates, if it is known. They say which tails are heavy.
    """

    def __init__(
        self,
        draws: Draws,
        mixture: Mixture,
        reaches: Mapping[str, float | None] | None = None,
        find: NamedReach | None = None,
        quoted: Mapping[str, dict[str, Any]] | None = None,
    ) -> None:
        self.draws, self.mixture, self._find = draws, mixture, find
        self.reaches, self.quoted = dict(reaches or {}), quoted or {}

    @cached_property
    def escape(self) -> str:
        """The warning if chains have escaped, so that nothing has a mean."""
        return escape(self.draws)

    def _reach(self, name: str, entry: tuple[int, ...], side: int, extreme: float) -> float:
        key = f"{name}{list(entry) or ''} {'above' if side > 0 else 'below'}"
        if self._find and sum(each.startswith(f"{name}[") for each in self.reaches) < _MOST_REACHES:
            self.reaches[key] = self._find(name, entry, side, extreme)
        found = self.reaches.get(key)
        return math.inf if found is None else found

    def series(self, name: str) -> Series:
        vacua, shape = self.mixture.vacua, self.draws.layout[name].shape[2:]
        known = np.reshape(vacua.tails[name], shape) if vacua and name in vacua.tails else 0.0
        # A moment is large only far out, where the action has told all that there is to know.
        fitted = not (name in _MOMENTS and known)
        previews, reach = self.mixture.previews(name), partial(self._reach, name)
        pieces = partial(self.draws.pieces, name)
        return Series(pieces, shape, previews, known, reach, fitted, bool(self.escape))

    def mean(self, series: Series, listed: Iterable[int] = ()) -> Mean:
        """The mean of a scalar series, overall and within each of the `listed` vacua."""
        drawn, each = self.mixture.estimates(series.pieces, series.previews, listed)
        return Mean(drawn, *self._judged(series, (), series.pieces, drawn), each)

    def means(self, series: Series, compared: bool = True) -> list[Mean]:
        """The mean of every entry. R-hat is slow to compute, so at most the slowest gets one."""
        found, slowest = [], (math.inf, 0, series.pieces)
        for index, pieces in enumerate(self._entries(series)):
            entry = tuple(map(int, np.unravel_index(index, series.shape)))
            previews = (
                None if series.previews is None else np.moveaxis(series.previews, 0, -1)[entry]
            )
            drawn, _ = self.mixture.estimates(pieces, previews, compared=False)
            found.append(Mean(drawn, *self._judged(series, entry, pieces, drawn)))
            if (drawn["ess"] or math.inf) < slowest[0] and "error" not in found[-1].verdict:
                slowest = drawn["ess"] or 0, index, pieces
        if compared and math.isfinite(slowest[0]):
            found[slowest[1]].drawn["r_hat"] = self.mixture.estimates(slowest[2])[0]["r_hat"]
        return found

    def _entries(self, series: Series) -> Iterator[Pieces]:
        count, size = math.prod(series.shape), _BATCH_VALUES // self.mixture.visits.sum() + 1
        for first in range(0, count, size):
            own = slice(first, first + size)
            parts = [x.reshape(*x.shape[:2], count)[..., own].copy() for x in series.pieces()]
            for column in np.moveaxis(np.concatenate(parts, 1), 2, 0):
                yield partial(list, [np.ascontiguousarray(column)])

    def _judged(
        self, series: Series, entry: tuple[int, ...], pieces: Pieces, drawn: Estimate
    ) -> tuple[float, dict[str, Any]]:
        """The `unseen` and the `verdict` of a `Mean`."""
        if series.withheld:
            return 0.0, {"mean": None, "error": None}
        known = float(np.broadcast_to(series.known, series.shape)[entry])
        fitted = heavy_tails(pieces(), self.mixture) if series.fitted else {}
        k = max([known, *fitted.values()])
        if k <= NO_ERROR:
            return 0.0, {}
        if not known and drawn["error"] and drawn["ess"] and drawn["mean"] is not None:
            # A region that no draw has entered is about as likely as one independent draw.
            ends = {s: s * max(np.max(s * x.astype(float)) for x in pieces()) for s in fitted}
            ways = [abs(series.reach(entry, *end) - drawn["mean"]) for end in ends.items()]
            if (unseen := max(ways) / drawn["ess"]) < _SWAMPED * drawn["error"]:
                return unseen, {"skewed": True}
        verdict: dict[str, Any] = {"error": None, "pareto_k": k}
        if known > NO_EXACT_MEAN or max(fitted.values(), default=0) > NO_MEAN:
            verdict["mean"] = None
        if known > NO_ERROR:
            verdict["lacks"] = "a mean" if known > NO_EXACT_MEAN else "an error"
        return 0.0, verdict


def together(means: list[Mean], shape: tuple[int, ...]) -> dict[str, Any]:
    """The summary of an array: the means and errors of all entries, and the worst of the rest."""
    quoted = [mean.quoted() for mean in means]
    weighted = any("weight_error" in each for each in quoted)
    found: dict[str, Any] = {
        key: np.array([each.get(key) for each in quoted], np.float64).reshape(shape).tolist()
        for key in ("mean", "error", *["weight_error"] * weighted)
    }
    slowest = next((each for each in quoted if each["r_hat"] is not None), {})
    found |= {key: slowest.get(key) for key in ("tau_int", "ess", "r_hat")}
    heaviest = max(quoted, key=lambda each: each.get("pareto_k", 0), default={})
    found |= {key: heaviest[key] for key in ("pareto_k", "lacks") if key in heaviest}
    return found | ({"skewed": True} if any("skewed" in each for each in quoted) else {})
