"""The dependence of S on any coupling, from its values on the kept matrices or eigenvalues.

S is evaluated at Chebyshev's points in the coupling, so many that it can be interpolated.
"""

import inspect
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

import torchmmc
from torchmmc.actions.base import Action
from torchmmc.analysis.selection import Added, Selection
from torchmmc.chains.chains import Chains
from torchmmc.chains.observables import observe
from torchmmc.data import Array
from torchmmc.errors import InputError, first_line
from torchmmc.machine import CPU, plain_torch
from torchmmc.runs.contents import Contents
from torchmmc.runs.later import NOTHING_KEPT, evaluated, kept_points, thinned
from torchmmc.sweeps.dependence import Dependence, Shift
from torchmmc.targets import make_target
from torchmmc.targets.observables import Observer
from torchmmc.targets.target import Target

log = logging.getLogger("torchmmc")

Builder = Callable[..., Action]

_COUNTS = (3, 5, 9, 17, 33, 65, 129)  # of points; each set holds the one before it
_TRIED = 64  # draws of each run, on which that number is chosen
_SMOOTH, _SAME = 1e-4, 1e-2  # differences in S that do not matter: on those, and on any draw
_MOST_VALUES = 2**26


def built_in_class(model: dict[str, Any]) -> Builder | None:
    """The class of a run's model if it is this package's own. No other is imported."""
    package, _, name = model["_target_"].rpartition(".")
    kind = getattr(torchmmc, name, None) if package == "torchmmc" else None
    return kind if isinstance(kind, type) and issubclass(kind, Action) else None


def _observed(target: Target, points: Tensor) -> dict[str, Tensor]:
    return observe(Chains(target, points), Observer(target), torch.Generator().manual_seed(0))


class Evaluated(Dependence):
    """The dependence that an action gives, which `build` makes from the keys that it names."""

    def __init__(
        self, runs: Sequence[Contents], coupling: str, values: Array, build: Builder
    ) -> None:
        super().__init__(runs, coupling, values)
        self._build, self._target = build, cache(self._make_target)
        ends = [self._target(value) for value in (values.min(), values.mean(), values.max())]
        self._spectra = all(
            t.reduced or (len(t.space.shape) == 2 and t.traits.invariant) for t in ends
        )
        if ends[0].space.described()["shape"] != runs[0].record["shape"]:
            raise InputError(f"action= builds matrices of another shape than {runs[0].folder} has")
        self._nodes = self._enough_nodes()
        self._solver = np.linalg.inv(self._polynomials(self._nodes))
        counts = [own.shape for run in runs for own, _ in kept_points(run, self._spectra)]
        self._every = math.ceil(sum(map(math.prod, counts)) * len(self._nodes) / _MOST_VALUES)
        if self._every > 1:
            log.info("to save memory, S is evaluated on one draw in %d", self._every)
        self._columns: dict[str | None, list[Added]] = {}
        self._evaluate(None)

    def _make_target(self, g: float) -> Target:
        model = {k: v for k, v in self.runs[0].record["config"]["model"].items() if k[0] != "_"}
        name, _, index = self.coupling.partition(".")
        model[name] = (
            [g if k == int(index) else x for k, x in enumerate(model[name])] if index else g
        )
        if not callable(self._build) or isinstance(self._build, Action):
            raise InputError(
                f"action= must be a function such as lambda N, {name}: Model(N, {name})"
            )
        parameters = inspect.signature(self._build).parameters
        takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        keys = {key: value for key, value in model.items() if takes_all or key in parameters}
        try:
            if name not in keys:
                raise TypeError(f"it has no parameter {name}")
            return make_target(self._build(**keys), CPU)
        except Exception as error:
            raise InputError(
                f"action= failed at {self.coupling} = {g:g} ({first_line(error)}); it gets those "
                f"of {', '.join(model)} that it names"
            ) from error

    def _polynomials(self, g: Array, count: int | None = None) -> Array:
        places = 2 * (g - self.values.min()) / np.ptp(self.values) - 1
        return np.asarray(chebvander(places, (count or len(self._nodes)) - 1))

    def _chebyshev(self, count: int) -> Array:
        shares = np.sin(np.pi / 2 * (np.arange(count) / (count - 1))) ** 2
        return np.asarray((1 - shares) * self.values.min() + shares * self.values.max())

    def _on(self, points: Tensor, g: float, name: str | None = None) -> Tensor:
        """S, or else an observable, at one coupling."""
        target = self._target(float(g))
        if self._spectra and target.reduced and name is None:
            return target.reduced.total(points.flatten(1))
        points = torch.diag_embed(points) if self._spectra else points
        if name is None:
            return target.energy(points)
        return _observed(target, points)[name]

    @plain_torch()
    def _enough_nodes(self) -> Array:
        firsts = [next(kept_points(run, self._spectra), None) for run in self.runs]
        for run in (run for run, first in zip(self.runs, firsts, strict=True) if first is None):
            raise InputError(
                f"{run.folder} cannot be reweighted in {self.coupling}: {NOTHING_KEPT}"
            )
        some = [first[1].flatten(0, 1) for first in firsts if first]
        points = torch.cat([own[:: len(own) // _TRIED + 1] for own in some])
        at = cache(lambda g: self._finite(self._on(points, g).numpy()))
        for count in _COUNTS:
            nodes = self._chebyshev(2 * count - 1)
            actions, polynomials = np.array(list(map(at, nodes))), self._polynomials(nodes, count)
            fitted = polynomials @ np.linalg.solve(polynomials[::2], actions[::2])
            if np.allclose(fitted, actions, 1e-11, _SMOOTH):
                return nodes[::2]
        raise InputError(
            f"S is not smooth in {self.coupling} between {self.values.min():g} and "
            f"{self.values.max():g}; reweight the runs on either side of its kink apart"
        )

    def _finite(self, actions: Array) -> Array:
        if not np.isfinite(actions).all():
            raise InputError(
                f"{self.coupling} moves a wall: a draw of one run has no weight at another "
                "coupling, so the runs cannot be reweighted"
            )
        return actions

    def _chunks(self, run: Contents) -> Iterator[tuple[Selection, Tensor]]:
        return thinned(kept_points(run, self._spectra), self._every)

    def _evaluate(self, name: str | None) -> None:
        """Evaluate S or an observable at the nodes. It must then give what the runs have stored."""

        def columns(points: Tensor) -> dict[str, Tensor]:
            return {"x": torch.stack([self._on(points, g, name) for g in self._nodes], 1)}

        entries = self.N if self._spectra and self._target(self.values.min()).reduced else 0
        found, entries = [], entries or math.prod(self._target(self.values.min()).space.shape)
        for run, basis in zip(self.runs, self.basis(self.values), strict=True):
            found.append(own := evaluated(self._chunks(run), columns, entries)["x"])
            stored = run.selected(own.selection).series(name or "action") * (
                1 if name else self.N**2
            )
            allowed = _SAME * (stored.std() if name else 1)
            if not np.allclose(self._finite(own.values) @ basis, stored, 1e-6, allowed):
                raise InputError(
                    f"action= does not give the {name or 'S'} that {run.folder} has stored; it "
                    "must build the very action of each run"
                )
        self._columns[name] = found

    def basis(self, g: Array) -> Array:
        return np.asarray(self._polynomials(g) @ self._solver)

    def selection(self, number: int) -> Selection:
        return self._columns[None][number].selection

    def x(self, number: int, selection: Selection, name: str | None = None) -> Array:
        own = self._columns[name][number]
        return own.selection.take(own.values, selection).reshape(-1, len(self._nodes))

    @plain_torch()
    def _of_the_action(self) -> list[dict[str, Tensor]]:
        """The observables that the action gives, for a few draws at either end of the range."""
        points = next(self._chunks(self.runs[0]))[1].flatten(0, 1)[:2]
        points = torch.diag_embed(points) if self._spectra else points
        targets = map(self._target, (self.values.min(), self.values.max()))
        return [_observed(target, points) for target in targets]

    def _contains(self, name: str) -> bool:
        if all("variation" in run.record for run in self.runs):
            return super()._contains(name)
        one, other = self._of_the_action()
        return super()._contains(name) or (
            name in one and not torch.allclose(one[name], other[name])
        )

    def _shift(self, name: str) -> Shift | None:
        if name not in self._columns:
            if name not in (own := self._of_the_action()[0]) or own[name].ndim > 1:
                return None
            self._evaluate(name)
        return Shift(name, self.basis, own=True)
