"""Means over several vacua: each is sampled on its own, and they are combined by weight.

A stratum is a set of vacua between which the chains move freely, so that their draws are already
in proportion. Unless chains were allotted to vacua, all vacua are one stratum.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import label

from torchmmc.analysis.estimates import KEYS, Estimate, estimate
from torchmmc.analysis.occupancy import Labels, Occupancy
from torchmmc.data import Array

Pieces = Callable[[], Iterable[Array]]

_FREE_PASSAGES = 25  # each way; then the draws give a ratio of weights to better than 0.3
_FEW_ENTRIES = 10  # fewer say little about how often a vacuum should be entered
_UNLIKE = 4.0  # standard errors between the means of two sets of draws in one vacuum
_LASTING = 10  # draws; a shorter stay far from the known vacua is one in their tails
LEAST_VISITS = 20  # for an error of a vacuum's own
_SCALED = ("mean", "error", "weight_error")


class Mixture:
    """How a run's draws are weighted. A stratum is a set of vacua whose draws are pooled.

    Attributes:
        shares: (vacua,), the probability of each by its weight; zero if it has none.
        strata: (vacua,), the stratum of each.
        weighted: whether the draws lie in several strata, and so have different weights.
    """

    def __init__(self, occupancy: Occupancy) -> None:
        self.occupancy, self.vacua, moves = occupancy, occupancy.vacua, occupancy.moves
        self.visits = occupancy.visits.sum(0)
        self.shares = self.errors = np.zeros(len(self.visits))
        self.strata = np.zeros(len(self.visits), dtype=np.int64)
        if self.vacua:
            weights = np.nan_to_num(np.exp(self.vacua.log_weights))
            self.shares = weights / (weights.sum() or 1)
            self.errors = np.nan_to_num(self.vacua.errors)
        if self.vacua and self.vacua.allotted:
            free = [(a, b) for a, b in moves if min(moves[a, b], moves[b, a]) >= _FREE_PASSAGES]
            self.strata = occupancy.joined(free)
        self.sizes = np.bincount(self.strata, self.visits)
        self.weighted = np.count_nonzero(self.sizes) > 1

    def _chances(self, shares: Array) -> Array:
        """The probability of each stratum, among those with draws."""
        totals = np.bincount(self.strata, shares) if self.weighted else np.ones_like(self.sizes)
        totals = np.where(self.sizes > 0, totals + 1e-300, 0)
        return np.asarray(totals / totals.sum())

    def _each(self, chances: Array) -> Array:
        """The weight of one draw in each vacuum."""
        return np.asarray((chances / np.maximum(self.sizes, 1))[self.strata])

    def weights(self) -> Array:
        """The weight of each draw, (chains, draws), with a sum of one."""
        return np.asarray(self._each(self._chances(self.shares))[self.occupancy.labels])

    @cached_property
    def lasting_strays(self) -> NDArray[np.bool_]:
        """The draws of long stays in no known vacuum, if too few to give its weight."""
        strays = self.occupancy.strays
        if not strays.any():
            return strays
        stays, _ = label(strays, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
        unfinished = np.isin(np.arange(stays.max() + 1), stays[:, -1])
        least = np.where(unfinished, _LASTING, max(_LASTING, strays.shape[1] / 20))
        lasting = np.append(False, (np.bincount(stays.ravel()) >= least)[1:])
        returns = np.count_nonzero(strays[:, :-1] & ~strays[:, 1:])
        passing = returns >= _FEW_ENTRIES and not lasting[stays[:, -1]].mean() > 0.25
        return np.asarray(lasting[stays] & (not passing))

    @cached_property
    def alternatives(self) -> list[Array]:
        """Other weights of the draws that are as plausible. What they do to a mean is an error.

        The walls of a well might stand nearer, the share of an unknown vacuum be off by a half,
        and vacua that were not weighed hold as much as they do of the draws.
        """
        found, strays = [], self.lasting_strays
        cases = [(self.occupancy.near_wall, 0.0)]
        if strays.any():
            cases.append((strays, (self.weights()[strays].sum() + 0.5) % 1))
        if self.vacua and self.weighted:
            unweighed = np.isnan(self.vacua.log_weights)[self.occupancy.labels]
            cases.append((unweighed, unweighed.mean()))
        for part, share in cases:
            if part.any() and not part.all():
                inside, outside = self.weights() * part + 1e-300 * part, self.weights() * ~part
                found.append(share * inside / inside.sum() + (1 - share) * outside / outside.sum())
        return found

    def _shift_by(self, weights: Array, pieces: Pieces) -> float:
        change, done, total = weights - self.weights(), 0, 0.0
        for piece in pieces():
            total += float((change[:, done : done + piece.shape[1]] * piece).sum())
            done += piece.shape[1]
        return total

    @cached_property
    def _weight_changes(self) -> Array:
        """(errors, vacua): what the error of each log weight does to the weight of one draw.

        Each is moved by two errors either way, since the effect is far from linear.
        """
        centre, found = self._each(self._chances(self.shares)), []
        for index in np.flatnonzero(self.weighted & (self.sizes[self.strata] > 0)):
            shift = 2 * min(self.errors[index], 100) * (np.arange(len(self.shares)) == index)
            ends = [self._each(self._chances(self.shares * np.exp(s))) for s in (shift, -shift)]
            found.append(
                max((end - centre for end in ends), key=lambda d: abs(d) @ self.visits) / 2
            )
        return np.reshape(found, (-1, len(self.shares)))

    def doubts(self) -> list[Array]:
        """Changes (chains, draws) of the weights of the draws, each by one independent error."""
        changes = [change[self.occupancy.labels] for change in self._weight_changes]
        return changes + [weights - self.weights() for weights in self.alternatives]

    def held(self) -> Array:
        """(vacua,): the part of a mean that comes from each."""
        return np.asarray(self._each(self._chances(self.shares)) * self.visits)

    @cached_property
    def _often_entered(self) -> NDArray[np.bool_]:
        entries = np.zeros(len(self.visits))
        for (_, vacuum), count in self.occupancy.moves.items():
            entries[vacuum] += count
        return entries >= _FEW_ENTRIES

    def shortfalls(self) -> Array:
        """(vacua,): by how much each that was seldom entered is under its share, or over it."""
        held = self.held()
        alone = self.weighted & (self.visits > 0) & (np.bincount(self.strata)[self.strata] == 1)
        due = self.shares * np.where(held, 1, np.exp(np.minimum(self.errors, 50) / 2))
        return np.where(~self._often_entered & ~alone, np.minimum(due, 1) - held, 0)

    def _shifts(self, previews: Array | None) -> Array:
        """(vacua,): how far each shortfall can move the mean of what has these previews."""
        if previews is None or not (held := self.held() * np.isfinite(previews)).any():
            return np.zeros(len(self.visits))
        offsets = previews - np.nan_to_num(previews) @ held / held.sum()
        return np.asarray(np.nan_to_num(self.shortfalls() * offsets))

    def _edge_shift(self, pieces: Pieces, means: Array, previews: Array | None) -> float:
        """How far a mean may be off because chains have only grazed a light vacuum.

        They enter it often, but their draws there are unlike those on which its weight rests.
        """
        if previews is None or not (self.vacua and self.vacua.sampled):
            return 0.0
        light = self._often_entered & (self.shares < self.shares.max())
        if not light.any():
            return 0.0
        variances = self._means(pieces, np.arange(len(means)), lambda x, k: (x - means[k]) ** 2)
        noise = np.sqrt(variances / [len(draws) for draws in self.vacua.draws])
        offsets = np.abs(previews - means)
        return float((self.shares * offsets)[light & (offsets > _UNLIKE * noise)].sum())

    def previews(self, name: str) -> Array | None:
        return self.vacua.previews.get(name) if self.vacua else None

    def _labelled(self, pieces: Pieces) -> Iterator[tuple[Array, Labels]]:
        done = 0
        for piece in pieces():
            yield piece.astype(np.float64), self.occupancy.labels[:, done : done + piece.shape[1]]
            done += piece.shape[1]

    def _means(
        self, pieces: Pieces, groups: NDArray[np.int64], of: Callable[[Array, Labels], Array]
    ) -> Array:
        """The mean of a function of the values and their labels, over each group of vacua."""
        count = groups.max() + 1
        sums = sum(
            np.bincount(groups[labels].ravel(), of(x, labels).ravel(), count)
            for x, labels in self._labelled(pieces)
        )
        return np.asarray(sums / np.maximum(np.bincount(groups, self.visits), 1))

    def estimates(
        self,
        pieces: Pieces,
        previews: Array | None = None,
        listed: Iterable[int] = (),
        compared: bool = True,
    ) -> tuple[Estimate, dict[int, Estimate]]:
        """A series over all vacua, and within each of the `listed`. See `estimate` for `compared`.

        It is taken in units of its largest value, whose square might be out of range.
        """
        largest = max(float(np.abs(piece.astype(np.float64)).max()) for piece in pieces())
        unit = 2.0 ** (math.frexp(largest)[1] - 1) if 0 < largest < math.inf else 1.0
        with np.errstate(over="ignore"):
            previews = None if previews is None else previews / unit
        whole, each = self._estimates(
            lambda: (piece.astype(np.float64) / unit for piece in pieces()),
            previews,
            listed,
            compared,
        )
        for found in (whole, *each.values()):
            found |= {k: x * unit for k in _SCALED if (x := found.get(k)) is not None}
        return whole, each

    def _estimates(
        self, pieces: Pieces, previews: Array | None, listed: Iterable[int], compared: bool
    ) -> tuple[Estimate, dict[int, Estimate]]:
        chains, draws = self.occupancy.labels.shape
        with np.errstate(all="ignore"):
            means = self._means(pieces, np.arange(len(self.visits)), lambda x, _: x)
            if self.weighted:
                whole = self._stratified(pieces, means, compared)
            else:
                whole = estimate(pieces(), chains, draws, compared=compared)
            each = {}
            for index in listed:
                visits = self.visits[index]
                mean = means[index] if visits else np.nan if previews is None else previews[index]
                each[index] = dict.fromkeys(KEYS) | {"mean": mean if np.isfinite(mean) else None}
                if visits == self.visits.sum():
                    each[index] = dict(whole)
                elif visits >= LEAST_VISITS:
                    scale = (np.arange(len(means)) == index) * self.visits.sum() / visits
                    each[index]["error"] = self._error(pieces, means, scale)
        if whole["error"] is not None:
            doubts = [self._shift_by(weights, pieces) for weights in self.alternatives]
            doubts.append(self._edge_shift(pieces, means, previews))
            whole["error"] = math.hypot(
                whole["error"], np.abs(self._shifts(previews)).sum(), *doubts
            )
        return whole, each

    def _error(self, pieces: Pieces, centres: Array, scales: Array) -> float | None:
        residuals = ((x - centres[k]) * scales[k] for x, k in self._labelled(pieces))
        chains, draws = self.occupancy.labels.shape
        return estimate(residuals, chains, draws, compared=False)["error"]

    def _stratified(self, pieces: Pieces, means: Array, compared: bool) -> Estimate:
        """The estimate of a mean over several strata.

        tau_int, ess and r_hat are those of the draws, each in units of its own stratum.
        """
        weights = self._each(self._chances(self.shares))
        sums = means * self.visits
        centres = (np.bincount(self.strata, sums) / np.maximum(self.sizes, 1))[self.strata]
        variances = self._means(pieces, self.strata, lambda x, k: (x - centres[k]) ** 2)
        spreads = np.sqrt(variances)[self.strata] + 1e-12 * np.abs(centres) + 1e-300
        standard = ((x - centres[k]) / spreads[k] for x, k in self._labelled(pieces))
        chains, draws = self.occupancy.labels.shape
        result = estimate(standard, chains, draws, compared=compared)
        if result["mean"] is not None:
            error = self._error(pieces, centres, weights * self.visits.sum())
            doubt = float(np.linalg.norm(self._weight_changes @ sums))
            # An observable that is constant in each stratum is still only as good as the weights.
            result["error"] = math.hypot(error or 0, doubt) if error or doubt else None
            result["mean"], result["weight_error"] = float(weights @ sums), doubt
        return result
