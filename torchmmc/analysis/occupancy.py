"""Which vacuum each draw is in, and how the chains move between vacua."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.catalogue import Catalogue
from torchmmc.analysis.draws import Draws
from torchmmc.data import Array

# In a draw, a spacing counts as a gap between cuts above this many times width / N^(2/3),
# the scale of the spacings at the edge of a cut. The outermost ones scatter more.
_GAP, _OUTER_GAP, _OUTER = 1.5, 3.0, 2
_MOST_LISTED = 20


class Occupancy:
    """With a catalogue a draw belongs to the nearest minimum; without, to its own filling.

    Attributes:
        visits: (chains, vacua), the number of draws.
        moves: how often a chain went from one vacuum to another between two draws.
        phases: (vacua,). Without a catalogue, vacua between which a chain moved are one phase.
    """

    def __init__(self, draws: Draws, catalogue: Catalogue | None, even: bool) -> None:
        self.catalogue, self.even = catalogue, even
        self.fillings: dict[tuple[tuple[int, ...], ...], int] = {}
        self.moves: Counter[tuple[int, int]] = Counter()
        chains = len(draws.layout["action"])
        self._sums = np.zeros((3, chains, 0))  # of 1, free_energy and abs_m1
        last = np.zeros((chains, 0), dtype=np.int64)
        for chunk in draws.chunks(["eigenvalues", "free_energy", "abs_m1"]):
            labels = self._labels(chunk["eigenvalues"])
            known = len(catalogue.minima) if catalogue else len(self.fillings)
            self._sums = np.pad(self._sums, ((0, 0), (0, 0), (0, known - self._sums.shape[2])))
            terms = np.broadcast_arrays(1.0, chunk["free_energy"], chunk["abs_m1"])
            for sums, values in zip(self._sums, terms, strict=True):
                np.add.at(sums, (np.arange(chains)[:, None], labels), values)
            path = np.concatenate([last, labels], axis=1)
            changed = path[:, 1:] != path[:, :-1]
            self.moves.update(
                zip(path[:, :-1][changed].tolist(), path[:, 1:][changed].tolist(), strict=True)
            )
            last = labels[:, -1:]
        self.visits = self._sums[0]
        self.phases = catalogue.phases if catalogue else self._linked()

    def _labels(self, eigenvalues: Array) -> NDArray[np.int64]:
        if self.catalogue:
            return self.catalogue.nearest(eigenvalues)
        chains, draws, n = *eigenvalues.shape[:2], eigenvalues.shape[-1]
        spectra = eigenvalues.reshape(chains * draws, -1, n)
        width = spectra[..., -1:] - spectra[..., :1]
        limits = np.full(n - 1, _OUTER_GAP)
        limits[_OUTER:-_OUTER] = _GAP
        gaps = np.diff(spectra) > limits * width / n ** (2 / 3)
        patterns, index = np.unique(gaps.reshape(len(gaps), -1), axis=0, return_inverse=True)
        labels = []
        for pattern in patterns.reshape(len(patterns), -1, n - 1):
            filling = tuple(
                tuple(np.diff([0, *np.flatnonzero(g) + 1, n]).tolist()) for g in pattern
            )
            if self.even:
                filling = min(filling, tuple(cuts[::-1] for cuts in filling))
            labels.append(self.fillings.setdefault(filling, len(self.fillings)))
        return np.array(labels)[index.ravel()].reshape(chains, draws)

    def _linked(self) -> NDArray[np.int64]:
        groups = np.arange(len(self.fillings))
        for one, other in self.moves:
            groups[groups == groups[one]] = groups[other]
        groups = np.unique(groups, return_inverse=True)[1]
        ranks = np.argsort(np.argsort(-np.bincount(groups, self.visits.sum(0)), kind="stable"))
        return ranks[groups]

    def tunnellings(self) -> int:
        return sum(n for (a, b), n in self.moves.items() if self.phases[a] != self.phases[b])

    def vacua(self, several_matrices: bool) -> list[dict[str, Any]]:
        """The summary's `vacua`. Where there are draws, they give `free_energy` and `abs_m1`."""
        visits, free_energy, abs_m1 = self._sums.sum(1)
        if self.catalogue:
            listed = sorted({*self.catalogue.notable(), *np.flatnonzero(visits).tolist()})
            entries = [self.catalogue.describe(index) for index in listed]
        else:
            listed = np.argsort(-visits, kind="stable")[:_MOST_LISTED].tolist()
            fillings = [[list(cuts) for cuts in filling] for filling in self.fillings]
            entries = [
                {
                    "filling": fillings[index] if several_matrices else fillings[index][0],
                    "log_weight": None,
                    "phase": int(self.phases[index]),
                }
                for index in listed
            ]
        for index, entry in zip(listed, entries, strict=True):
            if visits[index]:
                entry["free_energy"] = free_energy[index] / visits[index]
                entry["abs_m1"] = abs_m1[index] / visits[index]
            entry["occupancy"] = visits[index] / visits.sum()
        return entries
