"""A sweep as users see it, and `load_sweep`."""

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, overload

from torchmmc.analysis.derived import DERIVED
from torchmmc.checks import choice, typed_path
from torchmmc.errors import InputError
from torchmmc.powers import flat_powers, with_powers
from torchmmc.runs.run import Run, load
from torchmmc.storage.added import added_files
from torchmmc.storage.layout import run_folders
from torchmmc.sweeps import limits
from torchmmc.sweeps.curves import Curves
from torchmmc.sweeps.limits import SIZE, SPACING, Row
from torchmmc.sweeps.points import Point, add_derived, for_analysis, read_point, varied
from torchmmc.sweeps.reweighting import reweighted

log = logging.getLogger("torchmmc")


class Runs(Sequence[Run]):
    """Runs that are read when they are asked for, since all of them may not fit into memory."""

    def __init__(self, points: list[Point]) -> None:
        self._folders = [point.folder for point in points if point.contents]

    @overload
    def __getitem__(self, index: int) -> Run: ...

    @overload
    def __getitem__(self, index: slice) -> list[Run]: ...

    def __getitem__(self, index: int | slice) -> Run | list[Run]:
        if isinstance(index, slice):
            return list(map(load, self._folders[index]))
        return load(self._folders[index])

    def __len__(self) -> int:
        return len(self._folders)

    def __repr__(self) -> str:
        return f"<{len(self)} runs>"


class Sweep:
    """The result of `load_sweep`.

    Attributes:
        runs: those that can be read, in the order of their folders.
    """

    def __init__(self, folders: list[Path], order: str | None, powers: Mapping[str, float]) -> None:
        self._folders, self._order, self._powers = folders, order, dict(powers)
        self._known: dict[Path, tuple[Any, Point]] = {}
        self.runs = Runs(self._points)

    @cached_property
    def _root(self) -> Path:
        own = [folder.absolute() for folder in self._folders]
        return Path(os.path.commonpath(own))

    @cached_property
    def _run_folders(self) -> list[Path]:
        found = {each.resolve(): each for folder in self._folders for each in run_folders(folder)}
        return list(found.values())

    @property
    def _points(self) -> list[Point]:
        """The points, with the series that have been added to their runs by now."""
        for folder in self._run_folders:
            stamp = [(path, path.stat().st_mtime_ns) for path in added_files(folder)]
            if folder not in self._known or self._known[folder][0] != stamp:
                self._known[folder] = stamp, read_point(folder, self._order)
        points = [self._known[folder][1] for folder in self._run_folders]
        names = {name: 0 for point in points for name in point.columns}
        if names and self._order is not None:
            choice("order_parameter", self._order, names)
        return _with_common_powers(points, self._powers)

    def __repr__(self) -> str:
        return f"<a sweep of {len(self.runs)} runs>"

    def table(self) -> list[Row]:
        """A row for each run, failed ones included, as `results.csv` has them."""
        points = self._points
        for point in points:
            add_derived(point)
        shown = (
            k for p in points for k in p.keys if k.startswith(("model", "powers")) or k == "sampler"
        )
        keys = dict.fromkeys([*shown, *varied(points), "run.seed", "run.stream"])
        names = dict.fromkeys(name for point in points for name in point.values)
        return [self._row(point, keys, names) for point in points]

    def _name(self, point: Point) -> str:
        return point.folder.absolute().relative_to(self._root).as_posix()

    def _row(self, point: Point, keys: Mapping[str, Any], names: Mapping[str, Any]) -> Row:
        summary = point.summary
        row = {"folder": self._name(point)} | {key: point.keys.get(key) for key in keys}
        row |= {"status": summary["status"], "mark": point.mark, "draws": summary.get("draws", 0)}
        for name in names:
            numbers = (None if math.isnan(x) else x for x in point.value(name))
            row |= dict(zip((name, f"{name}_error"), numbers, strict=True))
        notes = [summary["error"]] if summary.get("error") else []
        return row | {"notes": " | ".join(notes + summary["warnings"])}

    def reweight(self, coupling: str, action: Callable[..., Any] | None = None) -> Curves:
        """Join the runs of each size into curves in a coupling.

        Args:
            action: builds the action from `N` and the couplings that it names. It is needed where
                the runs could not record how S depends on this one.
        """
        curves = reweighted(for_analysis(self._points), coupling, action)
        for note in curves.notes:
            log.warning(note)
        return curves

    def extrapolate(
        self, name: str | Sequence[Row], terms: Sequence[str] | None = None
    ) -> list[Row]:
        """The limit of an observable at large N and in the continuum, as far as the runs reach.

        It gives a row for each set of the other couplings. The rows of `Curves.peaks` may stand for
        the name, and are then fitted with a free power of N.

        Args:
            terms: those to fit beside the limit, such as `["1/N^2", "a^2", "a^2/N^2"]`.
        """
        if isinstance(name, str):
            rows = self._limits(name, None if terms is None else limits.parsed(terms))
        elif not (rows := [row for row, _ in limits.limit_of_places(name, terms)]):
            raise InputError("a limit needs peaks at three sizes, or at more than it has terms")
        for row in (row for row in rows if row["notes"]):
            log.warning("the limit of %s: %s", row["observable"], row["notes"])
        return rows

    def _limits(self, name: str, terms: list[dict[str, float]] | None) -> list[Row]:
        points = for_analysis(self._points)
        columns = {own: own for own in DERIVED} | {
            k: v for p in points for k, v in p.columns.items()
        }
        column = columns[choice("observable", name, columns)]
        for point in points if column in DERIVED else ():
            add_derived(point, [column])
        variables = [v for v in (SIZE, SPACING) if not terms or any(v in term for term in terms)]
        found = [
            f for f in limits.families(points, variables) if not terms or f.variables == variables
        ]
        for family in found:
            if family.mixed:
                raise InputError(family.mixed)
            if SPACING in family.variables and name in limits.GROWING:
                raise InputError(f"{name} grows with the number of sites, and has no limit")
        fits = [own for family in found if (own := limits.limit_of(family, column, terms))]
        if not fits:
            raise InputError(
                f"too few runs with an error of {name} differ only in N or in their sites, for the "
                "terms of the fit; if couplings scale with N, give their powers"
            )
        return [fit.row() for fit in fits]


def _with_common_powers(points: list[Point], given: dict[str, float]) -> list[Point]:
    """The points, all with the same powers of N: those that are given, or that any was run with."""
    powers = dict(given)
    for point in points:
        for key, power in point.powers.items():
            if key not in given and powers.setdefault(key, power) != power:
                raise InputError(
                    f"the runs scale {key} with the powers {powers[key]:g} and {power:g} of N; say "
                    f"which to show, with powers.{key}"
                )
    models = [point.config["model"] for point in points if point.contents]
    if given and models:
        with_powers(models[0], given)  # it refuses a name that is no coupling
    return [
        replace(point, config=point.config and point.config | {"powers": powers})
        for point in points
    ]


def load_sweep(
    *folders: str | os.PathLike[str],
    order_parameter: str | None = None,
    powers: Mapping[str, float] | None = None,
) -> Sweep:
    """Read all runs in and below some folders. Nothing in them is executed.

    Args:
        order_parameter: the observable m of the susceptibility and the Binder cumulant.
        powers: by coupling, the power of N that it is divided by, as in `{"c": 3}`.
    """
    if not folders:
        raise InputError("load_sweep needs at least one folder")
    return Sweep(list(map(typed_path, folders)), order_parameter, flat_powers(powers or {}))
