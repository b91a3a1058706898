"""How the action of each draw depends on a coupling g: as Σ_m x_m basis_m(g), plus a constant.

The x are the coefficients that the runs have recorded, or else come from `evaluation.py`.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchmmc.analysis.selection import Selection
from torchmmc.data import Array, coefficient_name
from torchmmc.errors import InputError
from torchmmc.runs.contents import Contents
from torchmmc.sweeps.points import alike

GIVE_ACTION = (
    "give reweight an action=, a function of N and {0} that builds it; unless S sees only the "
    "eigenvalues, the runs need run.keep_matrices for that"
)
_OF_THE_ACTION = ("action", "free_energy")


class NotRecorded(InputError):
    """The runs' records do not say how S depends on the coupling."""


class Shift(NamedTuple):
    """How an observable with the coupling in it changes: by x · factors(g) + constant(g).

    Attributes:
        series: the stored one that it is computed from.
        own: whether its x are columns of its own, and not those of S.
    """

    series: str
    factors: Callable[[Array], Array]
    constant: Callable[[Array], Any] = np.zeros_like
    own: bool = False


class Dependence(ABC):
    """The dependence on one coupling, for runs of one size that differ in nothing else.

    Args:
        values: the coupling of each run, as its action has it.
    """

    def __init__(self, runs: Sequence[Contents], coupling: str, values: Array) -> None:
        if any("fermions_in_time" in run.record for run in runs):
            raise InputError("runs with fermions on a thermal circle cannot be reweighted")
        self.runs, self.coupling, self.values = runs, coupling, values
        self.N, self.contains = runs[0].N, functools.cache(self._contains)

    @abstractmethod
    def basis(self, g: Array) -> Array:
        """(couplings, m)."""

    @abstractmethod
    def selection(self, number: int) -> Selection:
        """The draws of a run that have their x."""

    @abstractmethod
    def x(self, number: int, selection: Selection, name: str | None = None) -> Array:
        """(draws, m), chain by chain: those of S, or those that an observable has of its own."""

    @abstractmethod
    def _shift(self, name: str) -> Shift | None:
        """The shift of an observable that contains the coupling; None if that is not known."""

    def _contains(self, name: str) -> bool:
        """Whether an observable differs between the runs at the same matrices."""
        if name in _OF_THE_ACTION:
            return True
        if added := self.runs[0].added.get(name):
            marks = [[run.added[name].mark] if name in run.added else [] for run in self.runs]
            return _differ(marks) or any(map(self.contains, added.sources))
        records = [run.record for run in self.runs]
        own = [[r["variation"]["observed"].get(name)] for r in records if "variation" in r]
        return _differ(own) or _differ(
            [r.get("fingerprints", {}).get(f"the observable {name}", []) for r in records]
        )

    def shift(self, name: str) -> Shift | None:
        """How an observable changes with the coupling; None if it does not contain it."""
        if name in _OF_THE_ACTION:
            return Shift(name, lambda g: self.basis(g) / self.N**2)
        if not self.contains(name):
            return None
        if found := self._shift(name):
            return found
        raise InputError(
            f"{name} differs between the runs at the same matrices, so it contains {self.coupling} "
            "and cannot be reweighted as it is; measure its parts without that, or if it is the "
            f"action's own, {GIVE_ACTION.format(self.coupling)}"
        )


def _differ(values: list[Any]) -> bool:
    return not all(alike(values[0], other) for other in values)


class Recorded(Dependence):
    """The dependence that the runs have recorded: S is a sum of powers of g."""

    def __init__(self, runs: Sequence[Contents], coupling: str, values: Array) -> None:
        super().__init__(runs, coupling, values)
        described = [run.record.get("variation", {}) for run in runs]
        self._forms = [own.get("couplings", {}).get(coupling) for own in described]
        for run, own, form in zip(runs, described, self._forms, strict=True):
            if not form:
                cause = (
                    f"S is not linear in {coupling}" if own.get("action") else "it is not recorded"
                )
                raise self._refusal(
                    f"{run.folder} does not say how S changes with {coupling}: {cause}"
                )
        self.powers = sorted({power for form in self._forms for power in form["powers"]})
        actions = np.array([own["action"] for own in described], float)
        for number, form in enumerate(self._forms):
            if not np.isfinite(self.x(number, self.selection(number))).all():
                raise self._refusal(
                    f"for some draws of {runs[number].folder}, S is not linear in {coupling} or "
                    "that moves a wall"
                )
            basis = values[:, None] ** np.array(form["powers"], float)
            changes = (basis - basis[number]) @ np.array(form["coefficients"], float).T
            sizes = np.abs(changes) + np.abs(actions) + 1
            if not np.allclose((actions[number] + changes) / sizes, actions / sizes, 0, 1e-7, True):
                raise self._refusal(
                    f"the actions of the runs are not those that {runs[number].folder} expects: "
                    f"S is not linear in {coupling}, or they differ in more than that"
                )

    def _refusal(self, cause: str) -> NotRecorded:
        return NotRecorded(f"{cause}; {GIVE_ACTION.format(self.coupling)}")

    def basis(self, g: Array) -> Array:
        return np.asarray(g[:, None] ** np.array(self.powers, float))

    def selection(self, number: int) -> Selection:
        return self.runs[number].selection()

    def x(self, number: int, selection: Selection, name: str | None = None) -> Array:
        draws = self.runs[number].selected(selection)
        found = np.zeros((np.prod(selection.shape), len(self.powers)))
        for power in self._forms[number]["powers"]:
            found[:, self.powers.index(power)] = draws.series(
                coefficient_name(self.coupling, power)
            ).ravel()
        return found

    def _shift(self, name: str) -> Shift | None:
        """On a thermal circle, E = −∂ log Z/∂β follows from S itself."""
        first, powers = self.runs[0], np.array(self.powers)
        if name not in ("energy", "primitive_energy") or not first.lattice:
            return None
        temperatures = np.array([run.lattice["temperature"] for run in self.runs])
        if not np.ptp(temperatures):
            if "holonomy_term" in first.record:  # the coupling may be in that, which is no energy
                return None
            return Shift("primitive_energy", lambda g: temperatures[0] * self.basis(g) / self.N**2)
        records = [run.record["potential"] for run in self.runs]
        if not np.allclose(temperatures, self.values) or _differ(records):
            return None

        def factors(g: Array) -> Array:
            return np.asarray(-g[:, None] * powers * self.basis(g) / self.N**2)

        # What is left of the energy is T/2 for each variable.
        rest = (
            first.draws.series("primitive_energy")[0, 0]
            - self.x(0, first.selection())[0] @ factors(self.values)[0]
        )
        return Shift("primitive_energy", factors, lambda g: g * rest / self.values[0])
