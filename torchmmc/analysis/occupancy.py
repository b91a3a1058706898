"""Which vacuum each draw is in, and how the chains move between vacua."""

import copy
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchmmc.analysis.draws import NEARNESS, VACUUM, Draws
from torchmmc.data import Array
from torchmmc.vacua.distances import separation
from torchmmc.vacua.fillings import filling, gaps
from torchmmc.vacua.vacua import ASTRAY, UNKNOWN, Vacua

Labels = NDArray[np.int32]

_MOST_LISTED = 20
_NEAR = 0.7  # of the way from the vacua to a wall


class Occupancy:
    """The vacuum of each draw: the nearest known one, or if none is known, its own filling.

    Attributes:
        labels: (chains, draws), the vacuum of each draw; for a stray, the one its chain has left.
        strays: (chains, draws), the draws that are far from every known vacuum.
        near_wall: those of a metastable model that are close to a wall of its well.
        visits: (chains, vacua), the number of draws.
        moves: how often a chain went from one vacuum to another between two draws.
        phases: (vacua,). Where none is known, vacua between which a chain moved are one phase.
    """

    def __init__(self, draws: Draws, vacua: Vacua | None, even: bool) -> None:
        self.vacua, self.even = vacua, even
        self.fillings: dict[tuple[tuple[int, ...], ...], int] = {}
        labels = self._labels(draws)
        self.strays, self.near_wall = labels == UNKNOWN, _near_wall(draws, labels.shape)
        self.labels = labels = _carried_on(labels) if self.strays.any() else labels
        count = len(vacua or self.fillings)
        self.visits = np.array([np.bincount(row, minlength=count) for row in labels])
        changed = labels[:, 1:] != labels[:, :-1]
        if vacua and vacua.turn:  # a change of turn is no move
            changed[:, vacua.turn - 1 :: vacua.turn] = False
        pairs = zip(labels[:, :-1][changed].tolist(), labels[:, 1:][changed].tolist(), strict=True)
        self.moves = Counter(pairs)
        self.phases = vacua.phases if vacua else self._linked()

    def part(self, chosen: Callable[[Any], Any]) -> "Occupancy":
        """That of the draws which `chosen` takes from an array. The moves stay those of all."""
        other, count = copy.copy(self), self.visits.shape[1]
        other.labels, other.strays, other.near_wall = map(
            chosen, (self.labels, self.strays, self.near_wall)
        )
        other.visits = np.array([np.bincount(row, minlength=count) for row in other.labels])
        return other

    def _labels(self, draws: Draws) -> Labels:
        if VACUUM in draws.layout:  # the run noted what its eigenvalues cannot tell
            return draws.series(VACUUM)
        if (
            self.vacua and self.vacua.symmetry and not self.vacua.search.flat
        ):  # alone, it is known by the first features
            seen = (
                draws.series("action") * draws.layout["eigenvalues"].shape[-1] ** 2,
                draws.series("m2"),
            )
            apart = separation(
                np.stack(seen, 2), self.vacua.centres[0, :2], self.vacua.scales[0, :2]
            )
            return np.where(apart < ASTRAY, 0, UNKNOWN).astype(np.int32)
        if self.vacua and len(self.vacua) == 1:
            return np.zeros((len(draws.layout["action"]), draws.count), dtype=np.int32)
        label = self.vacua.label if self.vacua else self._by_filling
        pieces = [label(x).reshape(x.shape[:2]) for x in draws.pieces("eigenvalues")]
        return np.concatenate(pieces, axis=1, dtype=np.int32)

    def _by_filling(self, eigenvalues: Array) -> NDArray[np.int64]:
        chains, draws, n = *eigenvalues.shape[:2], eigenvalues.shape[-1]
        found = gaps(eigenvalues).reshape(chains * draws, -1)
        patterns, index = np.unique(found, axis=0, return_inverse=True)
        labels = []
        for pattern in patterns.reshape(len(patterns), -1, n - 1):
            cuts = tuple(tuple(filling(row)) for row in pattern)
            if self.even:
                cuts = min(cuts, tuple(row[::-1] for row in cuts))
            labels.append(self.fillings.setdefault(cuts, len(self.fillings)))
        return np.array(labels)[index.ravel()].reshape(chains, draws)

    def _linked(self) -> NDArray[np.int64]:
        groups = self.joined(list(self.moves))
        ranks = np.argsort(np.argsort(-np.bincount(groups, self.visits.sum(0)), kind="stable"))
        return ranks[groups]

    def joined(self, links: list[tuple[int, int]]) -> NDArray[np.int64]:
        """For each vacuum, the number of the set that the links join it to."""
        ends, count = np.array(links, int).reshape(-1, 2).T, self.visits.shape[1]
        graph = coo_array((np.ones(len(links)), tuple(ends)), (count, count))
        return np.asarray(connected_components(graph, directed=False)[1], np.int64)

    def tunnellings(self) -> int:
        return sum(n for (a, b), n in self.moves.items() if self.phases[a] != self.phases[b])

    def listed(self, several_matrices: bool) -> dict[int, dict[str, Any]]:
        """The summary's `vacua` by label, but for what only their draws can say."""
        visits = self.visits.sum(0)
        if self.vacua:
            indices = sorted({*self.vacua.notable(), *np.flatnonzero(visits).tolist()})
            entries = {index: self.vacua.describe(index) for index in indices}
            for entry in entries.values() if several_matrices and not self.vacua.sampled else ():
                entry["filling"] = [entry["filling"]]
        else:
            fillings = [[list(cuts) for cuts in each] for each in self.fillings]
            entries = {
                index: {
                    "filling": fillings[index] if several_matrices else fillings[index][0],
                    "log_weight": None,
                    "log_weight_error": None,
                    "phase": int(self.phases[index]),
                }
                for index in np.argsort(-visits, kind="stable")[:_MOST_LISTED].tolist()
            }
        return {k: entry | {"occupancy": visits[k] / visits.sum()} for k, entry in entries.items()}


def _carried_on(labels: Labels) -> Labels:
    """Labels with each unknown one replaced by the last known, or the first, or the heaviest."""
    known = labels != UNKNOWN
    times = np.maximum.accumulate(np.where(known, np.arange(labels.shape[1]), 0), 1)
    times = np.maximum(times, known.argmax(1)[:, None])
    return np.asarray(np.take_along_axis(labels, times, 1).clip(min=0))


def _near_wall(draws: Draws, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    if NEARNESS not in draws.layout:
        return np.zeros(shape, bool)
    nearness = draws.series(NEARNESS)
    return np.asarray(nearness > _NEAR + (1 - _NEAR) * np.median(nearness))
