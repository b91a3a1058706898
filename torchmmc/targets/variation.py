"""How S varies with each coupling, so that a run's draws can be reweighted without its action.

The action is built again at nearby values of a coupling g. Where test matrices show S to be
S₀ + Σ c_p g^p for one or two powers p, the run records the c_p of every draw. Each draw tests that
form again, and gets NaN if it fails, as it does where g moves a wall.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.actions.couplings import numeric_couplings, rebuilt
from torchmmc.backends.compiled import Runner
from torchmmc.data import coefficient_name
from torchmmc.spaces.state import State
from torchmmc.targets import make_target
from torchmmc.targets.target import Target

_FORMS = ((1,), (2,), (-1,), (1, 2), (1, -1))  # the powers, simplest first
_SHIFTS = (0.23, -0.19, 0.41, -0.37, 0.61)  # relative ones, which take no count to another
_SCALES = (0.3, 1.0, 3.0)  # of the test matrices
_SIZES = ("N", "matrices", "sites")
_MOST_COUPLINGS = 12
_ROUNDING = 1e-9  # of S
_CHECK_INTERVAL, _CHECKED = 64, 2  # calls between two comparisons with torch, and their states


@dataclass(frozen=True)
class Form:
    """S as a function of one coupling, which has the `values` in the run and in some `others`."""

    powers: tuple[int, ...]
    values: list[float]
    others: list[Target]

    @functools.cached_property
    def _maps(self) -> tuple[Tensor, Tensor]:
        """The matrices that take changes of S to the coefficients, and to what those leave."""
        basis = np.array(self.values)[:, None] ** np.array(self.powers, float)
        basis = basis[1:] - basis[0]
        sizes = np.abs(basis).max(0)
        solver = np.linalg.pinv(basis / sizes) / sizes[:, None]
        rest, device = np.eye(len(basis)) - basis @ solver, self.others[0].device
        return torch.tensor(solver, device=device), torch.tensor(rest, device=device)

    def coefficients(self, own: Tensor, others: Tensor) -> Tensor:
        """(rows, powers), from S (rows,) and its values (rows, others) at the other couplings."""
        changes = (others - own[:, None])[:, None]
        found, rest = ((changes * each).sum(2) for each in self._maps)
        fits = rest.abs().amax(1) <= _ROUNDING * (1 + own.abs() + others.abs().amax(1))
        return found.where(fits[:, None], torch.nan)


class Variation:
    """It gives the coefficients of each draw.

    Args:
        recorded: the `described` of a run that is resumed. It keeps its series, whatever is found.

    Attributes:
        forms: by the name of the coupling.
        described: for a run's record, the `action` at the test matrices, and for each of the
            `couplings` its `powers` and their `coefficients` there.
    """

    def __init__(
        self, action: Action, target: Target, recorded: dict[str, Any] | None = None
    ) -> None:
        self.target, self.forms = target.reduced or target, dict[str, Form]()
        self.described: dict[str, Any] = {"action": [], "couplings": {}}
        # A user's constructor may refuse, and may draw random numbers.
        with contextlib.suppress(Exception), _random_numbers_kept():
            self._find_forms(action, recorded["couplings"] if recorded else None)
        self._targets = [self.target, *(t for form in self.forms.values() for t in form.others)]
        self._runner, self._calls = self._compiled() if self.forms else None, 0
        own = (recorded or self.described)["couplings"]
        self._names = [coefficient_name(key, power) for key in own for power in own[key]["powers"]]

    def _find_forms(self, action: Action, wanted: Collection[str] | None) -> None:
        couplings, self._probes = numeric_couplings(action), _probes(self.target)
        keys = [key for key in couplings if key not in _SIZES and (wanted is None or key in wanted)]
        own, other = self._on_probes(self.target), functools.partial(self._other, action)
        keys = [] if self.target.time_fermions else keys  # their determinant is not computed
        if not keys or torch.allclose(self._on_probes(other({})), own, 1e-12, 0, equal_nan=True):
            self.described["action"] = own.tolist()
            for key in keys[:_MOST_COUPLINGS]:
                self._find_form(key, couplings[key], own, other)

    def _other(self, action: Action, changes: dict[str, float]) -> Target:
        other = make_target(rebuilt(action, changes), self.target.device)
        return other.reduced or other

    def _on_probes(self, target: Target) -> Tensor:
        return target.energy(self._probes)

    def _find_form(self, key: str, value: float, own: Tensor, other: Callable[..., Target]) -> None:
        values, others, columns = [value], list[Target](), list[Tensor]()
        for shifted in (value + (abs(value) or 1) * shift for shift in _SHIFTS):
            try:
                columns.append(self._on_probes(target := other({key: shifted})))
            except Exception:  # the model does not exist there
                continue
            values, others, inside = [*values, shifted], [*others, target], own.isfinite()
            for powers in _FORMS:
                if len(powers) != len(others) - 1 or (value == 0 and min(powers) < 0):
                    continue
                form, actions = Form(powers, values, others), torch.stack(columns, 1)
                found = form.coefficients(own, actions)
                same_walls = (actions.isfinite() == inside[:, None]).all()
                if same_walls and found[inside].isfinite().all() and found[inside].any():
                    self.forms[key] = form
                    entry = {"powers": list(powers), "coefficients": found.tolist()}
                    self.described["couplings"][key] = entry
                    return
            if len(others) > len(_FORMS[-1]):
                return

    def _totals(self, x: Tensor) -> Tensor:
        return torch.stack([target.site.total(x) for target in self._targets], 1)

    def _compiled(self) -> Runner | None:
        """One program for all the actions, which share their products; None if it is not right."""
        if not (compiled := self.target.compiled):
            return None
        with contextlib.suppress(Exception), _random_numbers_kept():
            traced = [[term.to_trace() for term in target.site.terms] for target in self._targets]

            def totals(x: Tensor) -> Tensor:
                sums = (functools.reduce(torch.add, (f(x) for f in own)) for own in traced)
                return torch.stack(list(sums), 1)

            x = self.target.space.one_site(self._probes)
            runner = compiled.runner_of(totals, x[self.target.site.total(x).isfinite()][:1])
            return runner if _agree(runner(x, len(traced)), self._totals(x)) else None
        return None

    def __call__(self, state: State, eigenvalues: Callable[[], Tensor]) -> dict[str, Tensor]:
        """The coefficients of these states, under the names of their series; NaN if unknown."""
        found = {}
        with contextlib.suppress(Exception):  # at other couplings, a user's code may refuse a draw
            found = self._coefficients(state, eigenvalues) if self.forms else {}
        unknown = torch.full_like(state.energy, torch.nan)
        return {name: found.get(name, unknown) for name in self._names}

    def _coefficients(self, state: State, eigenvalues: Callable[[], Tensor]) -> dict[str, Tensor]:
        space, spaces = self.target.space, [target.space for target in self._targets]
        state = space.for_varying(state, eigenvalues)
        actions = space.varied(spaces, self._totals, self._runner, state)
        if self._runner and self._calls % _CHECK_INTERVAL == 0:
            expected = space.varied(spaces, self._totals, None, state.rows(slice(_CHECKED)))
            if not _agree(actions[:_CHECKED], expected):  # reweighting then refuses the run
                actions = torch.full_like(actions, torch.nan)
        self._calls += 1
        own, *others = actions.split([1, *(len(form.others) for form in self.forms.values())], 1)
        return {
            coefficient_name(key, power): column
            for (key, form), values in zip(self.forms.items(), others, strict=True)
            for power, column in zip(
                form.powers, form.coefficients(own[:, 0], values).T, strict=True
            )
        }


def _probes(target: Target) -> Tensor:
    """Test points of several sizes, which are the same in every run of one model."""
    points = target.space.pack(target.space.probes_from(target.parent.finite_probes))
    return torch.cat([scale * points for scale in _SCALES])


def _agree(ours: Tensor, theirs: Tensor) -> bool:
    inside = theirs.isfinite()
    close = (ours - theirs).abs() <= 100 * _ROUNDING * (1 + theirs.abs())
    return bool(close[inside].all())


@contextlib.contextmanager
def _random_numbers_kept() -> Iterator[None]:
    saved = np.random.get_state()
    try:
        with torch.random.fork_rng([]):
            yield
    finally:
        np.random.set_state(saved)
