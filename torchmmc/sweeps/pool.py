"""The draws of runs along one coupling, as the clouds that reweighting sums over.

An observable that contains the coupling is the sum of a *shift*, which is a function of the x of a
draw and of the coupling, and of a *rest*, which does not change.
"""

import itertools
import math
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from torchmmc.analysis.clouds import Cloud, clouds_of
from torchmmc.analysis.histograms import densities
from torchmmc.analysis.jackknife import Resampling
from torchmmc.analysis.mbar import Clouds, Mbar, Request
from torchmmc.analysis.selection import Selection
from torchmmc.checks import choice
from torchmmc.data import COSINE, SINE, Array
from torchmmc.runs.contents import Contents
from torchmmc.sweeps.dependence import Dependence, Shift

Product = tuple[str, ...]  # of observables

_MOST_CACHED = 2**23  # numbers of the clouds of the latest request


@dataclass(frozen=True)
class Binned:
    """A column of a request: the histogram of an observable at one coupling.

    Each draw counts with the product of its `factors`.
    """

    name: str
    edges: tuple[float, ...]
    coupling: float
    factors: Product = ()


def times(column: Product | Binned, name: str) -> Product | Binned:
    """A column with one more series as a factor."""
    return replace(column, factors=(name,)) if isinstance(column, Binned) else (*column, name)


class Pool:
    """It reads one run at a time. Its couplings are those of the action over `unit`."""

    def __init__(self, dependence: Dependence, unit: float, order: str) -> None:
        self.dependence, self.unit, self.order = dependence, unit, order
        self.runs, self.couplings = dependence.runs, dependence.values / unit
        self._resamplings: dict[tuple[int, ...], tuple[Resampling, float]] = {}
        self._cached: tuple[Any, dict[int, list[Cloud]]] = None, {}

    def forget(self) -> None:
        self._cached = None, {}

    def shape_of(self, name: str) -> tuple[int, ...]:
        for run in self.runs if name not in (COSINE, SINE) else ():
            choice("observable", name, run.names)
        first: Contents = self.runs[0]
        return (
            first.added[name].values if name in first.added else first.draws.layout[name]
        ).shape[2:]

    def resampling(
        self, number: int, own: Selection, names: Iterable[str]
    ) -> tuple[Resampling, float]:
        """That of some of a run's draws, and how many of them are worth an independent one."""
        key = number, *map(zlib.crc32, (own.chains.tobytes(), own.draws.tobytes()))
        if key not in self._resamplings:
            run = self.runs[number]
            known = (
                run.summary["observables"].get(name, {}) for name in ("action", "m2", self.order)
            )
            tau = max((each.get("tau_int") or 0.5) for each in known)
            tau = max(tau * len(own.draws) / run.draws.count, 0.5)
            config, mixture = run.record["config"]["run"], run.mixture_at(own, names or ["S"])
            stream, origin = [config["seed"], config["stream"]], [run.N, number]
            self._resamplings[key] = Resampling.of(mixture, tau, stream, origin), 2 * tau
        return self._resamplings[key]

    def _shifts(self, names: Iterable[str]) -> tuple[dict[str, Shift], dict[str, slice]]:
        """The shifts of those observables that contain the coupling, and their columns of x."""
        shifts = {name: shift for name in names if (shift := self.dependence.shift(name))}
        width, places = self.dependence.basis(self.dependence.values).shape[1], itertools.count(1)
        firsts = {name: width * next(places) if shift.own else 0 for name, shift in shifts.items()}
        return shifts, {name: slice(first, first + width) for name, first in firsts.items()}

    def _shifted(self, shift: Shift, x: Array, couplings: Array) -> Array:
        """(couplings, nodes)."""
        g = self.unit * couplings
        return np.asarray(shift.factors(g) @ x.T + shift.constant(g)[:, None])

    def _clouds(self, columns: Sequence[Product | Binned], number: int) -> Iterable[Cloud]:
        """A run's clouds. They sum the weights, their squares, and then these columns.

        An observable that contains the coupling enters a product with the rest that does not.
        """
        run, names = self.runs[number], _names_in(columns)
        shifts, places = self._shifts(names)
        series = {name: shifts[name].series if name in shifts else name for name in names}
        own = self.dependence.selection(number) & run.selection(series.values())
        resampling, inefficiency = self.resampling(number, own, names)
        extra = [name for name, shift in shifts.items() if shift.own]
        x = np.hstack([self.dependence.x(number, own, name) for name in (None, *extra)])
        draws = run.selected(own)
        values = {k: draws.series(v).reshape(len(x), -1).astype(float) for k, v in series.items()}
        run.release()

        def shifted(name: str, coupling: float) -> Array | float:
            if name not in shifts:
                return 0.0
            return self._shifted(shifts[name], x[:, places[name]], np.array([coupling])).T

        rests = {name: values[name] - shifted(name, self.couplings[number]) for name in names}
        parts = [np.ones((len(x), 1)), np.full(len(x), inefficiency * resampling.weights)[:, None]]
        for column in columns:
            if isinstance(column, Binned):
                at = rests[column.name] + shifted(column.name, column.coupling)
                binned = densities(at, np.array(column.edges))
                parts.append(math.prod((rests[name] for name in column.factors), start=binned))
            else:
                parts.append(math.prod((rests[name] for name in column), start=parts[0]))
        return clouds_of(x, np.hstack(parts), resampling)

    def clouds(self, columns: Sequence[Product | Binned], numbers: Sequence[int]) -> Clouds:
        """The clouds of some runs. Those of the latest columns stay in memory if they are small."""
        if self._cached[0] != columns:
            self._cached = columns, {}
        cache = self._cached[1]

        def clouds(index: int) -> Iterable[Cloud]:
            if (number := numbers[index]) in cache:
                yield from cache[number]
                return
            room, found = _MOST_CACHED - sum(c.sums.size for own in cache.values() for c in own), []
            for cloud in self._clouds(columns, number):
                room -= cloud.sums.size
                found += [cloud] * (room > 0)
                yield cloud
            if room > 0:
                cache[number] = found

        return clouds

    def reweighted(
        self, mbar: Mbar, numbers: range, couplings: Array, wanted: Sequence[Product | Binned]
    ) -> tuple[Array, Array, list[Array]]:
        """What `Mbar.sums` gives for some of the runs, with the means of the `wanted` columns."""
        shapes = {name: self.shape_of(name) for name in _names_in(wanted)}
        shifts, places = self._shifts(shapes)
        # A product of sums is a sum of products: of some of the rests, and of the others' shifts.
        terms = [list(_expanded(each, shifts)) for each in wanted]
        whole = [(name,) for name in shapes]  # so that `_clouds` finds the same shifts
        columns = list(
            dict.fromkeys([*whole * bool(shifts), *(rest for own in terms for rest, _ in own)])
        )

        def shape(column: Product | Binned) -> tuple[int, ...]:
            if isinstance(column, Binned):
                return (len(column.edges) - 1,)
            return shapes[column[0]] if column else ()

        def factor(names: Product, x: Array) -> Array:
            each = (self._shifted(shifts[name], x[:, places[name]], couplings) for name in names)
            return cast(Array, math.prod(each))

        edges = np.cumsum([2, *(math.prod(shape(column)) for column in columns)])
        spans = dict(zip(columns, itertools.starmap(slice, itertools.pairwise(edges)), strict=True))
        distinct = list(dict.fromkeys(term for own in terms for term in own))
        requests: list[Request] = [
            (spans[rest], partial(factor, names) if names else None) for rest, names in distinct
        ]
        basis = self.dependence.basis(self.unit * couplings)
        log_z, draws, sums = mbar.sums(self.clouds(columns, numbers), basis, requests)
        found = dict(zip(distinct, sums, strict=True))
        totals = (sum(found[term] for term in own) for own in terms)
        return (
            log_z,
            draws,
            [np.reshape(t, log_z.shape + shape(c)) for t, c in zip(totals, wanted, strict=True)],
        )


def _names_in(columns: Iterable[Product | Binned]) -> list[str]:
    products = ((own.name, *own.factors) if isinstance(own, Binned) else own for own in columns)
    return list(dict.fromkeys(name for product in products for name in product))


def _expanded(column: Product | Binned, shifts: Iterable[str]) -> Iterable[tuple[Any, Product]]:
    """The terms of a column: each is the factors that are taken as rests, and those as shifts."""
    if isinstance(column, Binned):
        yield column, ()
        return
    for moved in itertools.product(*((False, True)[: 1 + (name in shifts)] for name in column)):
        rests = tuple(name for name, own in zip(column, moved, strict=True) if not own)
        yield rests, tuple(itertools.compress(column, moved))
