"""Starts for the minimiser: at random, from a coarser minimum, or one eigenvalue away."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from torchmmc.data import Array
from torchmmc.vacua import scan
from torchmmc.vacua.fillings import cuts
from torchmmc.vacua.minima.log_gas import LogGas

_MOST_WELLS = 24  # besides those between neighbouring eigenvalues
# Random starts: how far out their cuts lie and how wide they are, in units of the best even
# spectrum; and Dirichlet's parameter, which below 1 favours unequal fillings.
_REACHES, _WIDTHS, _EVENNESS = (0.5, 2.5), (0.05, 0.3), 0.7
_SCALES = np.logspace(-6, 6, 193)  # of even spectra, sixteen to a decade
_OFFSETS = np.array([0, 1, -1, 3, -3, 10, -10, 100, -100])  # of their middles, in half widths
_NARROWER = 0.9  # a second start, in case a barrier is close


def scattered(gas: LogGas, count: int) -> Array:
    """Starts with every likely number of cuts, in random places and with random fillings.

    Where no audit runs, only these find the second phase of the multitrace model.
    """
    random = np.random.default_rng(0)
    even = evenly_spaced(gas)
    reach, starts = float(np.abs(even).max()), [even, (even + even.mean()) / 2]
    for index in range(count):
        groups = min(gas.n, 1 + index % (gas.potential.degree // 2 + 1))
        sizes = 1 + random.multinomial(gas.n - groups, random.dirichlet(np.full(groups, _EVENNESS)))
        centres = reach * random.uniform(*_REACHES) * random.uniform(-1, 1, groups)
        width = reach * random.uniform(*_WIDTHS)
        # Random points within a group would start with some nearly on top of each other.
        parts = [
            c + width * np.linspace(-1, 1, s + 2)[1:-1] for c, s in zip(centres, sizes, strict=True)
        ]
        starts.append(np.sort(np.concatenate(parts)))
    return np.array(starts)


def evenly_spaced(gas: LogGas) -> Array:
    """The best evenly spaced spectrum. If A falls without end, that where it falls least."""
    scales, offsets = _SCALES[:, None, None], _OFFSETS[:, None]
    trials = (scales * (np.linspace(-1, 1, gas.n) + offsets)).reshape(-1, gas.n)
    trials = gas.walls.folded(torch.from_numpy(trials)).sort(1).values
    values = gas.value(trials).numpy()
    values = np.where(np.isfinite(values), values, np.inf).reshape(len(scales), -1)
    # A dip between two scales; an action unbounded below also falls towards the last one.
    dips = np.zeros_like(values, dtype=bool)
    dips[1:-1] = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])
    if dips.any():
        return trials[np.where(dips, values, np.inf).argmin()].numpy()
    with np.errstate(invalid="ignore"):
        return trials[np.nan_to_num(np.diff(values, axis=0), nan=-np.inf).argmax()].numpy()


def _resampled(cut: Array, size: int, width: float) -> Array:
    """`size` points that follow the density of a cut; `width` is that of a lone point."""
    if len(cut) == 1:
        return cut[0] + 2 * width * size**0.5 * np.linspace(-1, 1, size + 2)[1:-1]
    ends = np.concatenate([[1.5 * cut[0] - 0.5 * cut[1]], cut, [1.5 * cut[-1] - 0.5 * cut[-2]]])
    quantiles = np.concatenate([[0], (np.arange(len(cut)) + 0.5) / len(cut), [1]])
    return np.interp((np.arange(size) + 0.5) / max(size, 1), quantiles, ends)


@dataclass(frozen=True)
class Cuts:
    """A minimum, split at its gaps. `widths` has that of the first eigenvalue of each cut."""

    parts: list[Array]
    widths: list[float]

    @classmethod
    def of(cls, minimum: Array, widths: Array) -> Self:
        parts = cuts(minimum, widths)
        return cls(parts, widths[np.searchsorted(minimum, [part[0] for part in parts])].tolist())

    @property
    def filling(self) -> list[int]:
        return [len(part) for part in self.parts]

    def refilled(self, sizes: Iterable[int]) -> Array:
        triples = zip(self.parts, sizes, self.widths, strict=True)
        return np.concatenate([c if len(c) == k else _resampled(c, k, w) for c, k, w in triples])

    def refined(self, n: int) -> list[Array]:
        """Starts of n eigenvalues."""
        edges = np.round(np.cumsum([0, *self.filling]) * n / sum(self.filling))
        start = self.refilled(np.diff(edges).astype(int).tolist())
        return [start, _NARROWER * start + (1 - _NARROWER) * start.mean()]

    def neighbours(self, wells: Array) -> list[Array]:
        """Starts with one eigenvalue moved from a cut to another cut, or to an empty well."""
        filling, one = np.array(self.filling), np.eye(len(self.parts), dtype=int)
        moves = itertools.permutations(range(len(filling)), 2)
        starts = [self.refilled(filling - one[source] + one[sink]) for source, sink in moves]
        for part, width in zip(self.parts, self.widths, strict=True):
            margins = 2 * np.diff(part)[[0, -1]] if len(part) > 1 else [3 * width] * 2
            wells = wells[(wells < part[0] - margins[0]) | (wells > part[-1] + margins[1])]
        rests = [self.refilled(filling - source) for source in one]
        return starts + [np.append(rest, well) for rest in rests for well in wells]


def wells(gas: LogGas, minimum: Array, count: int, known: Array) -> Array:
    """The lowest places where one more eigenvalue would rest, among `count` and the `known`."""
    places = np.union1d(scan.grid(minimum, gas.walls, count), known)
    felt = gas.felt(minimum, places) - gas.charge * scan.repulsion_on(places, minimum)
    found = scan.dips(places, felt)
    return found[np.argsort(felt[np.searchsorted(places, found)])[: gas.n + _MOST_WELLS]]
