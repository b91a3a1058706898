"""The runs of a folder, each boiled down to what tables and figures need."""

import contextlib
import logging
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchmmc.analysis.derived import DERIVED, value_of
from torchmmc.analysis.warnings import NOTICES
from torchmmc.checks import unused_name
from torchmmc.errors import InputError, StorageError
from torchmmc.powers import flat_powers, with_powers
from torchmmc.runs.contents import Contents, read_contents, usual_order
from torchmmc.runs.run import make_run
from torchmmc.storage import layout
from torchmmc.storage.draws import FolderDraws
from torchmmc.sweeps.history import History, history_of

log = logging.getLogger("torchmmc")

# The columns of `results.csv`, and the files of a report.
_OUR_NAMES = ("folder", "model", "sampler", "init", "status", "mark", "draws", "notes")
_OUR_FILES = ("results", "density", "phase_map", "restart", "barrier", "histograms")
TABLES = ("continuum", "large_n", "peaks", "crossings", "collapse")


@dataclass
class Point:
    """One run. `values` holds (mean, error) by name, with NaN where there is none.

    `lattice` is that of time, as the record has it; it is empty for a model without one.
    `potential` and `fingerprint` are its values of V and of S at fixed matrices.
    `columns` has the name in `values` of each observable.
    """

    folder: Path
    summary: dict[str, Any]
    config: dict[str, Any]
    values: dict[str, tuple[float, float]] = field(default_factory=dict)
    history: History | None = None
    lattice: dict[str, Any] = field(default_factory=dict)
    potential: list[float | None] = field(default_factory=list)
    fingerprint: list[float | None] = field(default_factory=list)
    contents: Contents | None = None
    columns: dict[str, str] = field(default_factory=dict)
    chosen_order: str | None = None

    @property
    def powers(self) -> dict[str, float]:
        with contextlib.suppress(InputError):
            return flat_powers(self.config.get("powers", {}))
        return {}

    @cached_property
    def keys(self) -> dict[str, Any]:
        """The config, flat, as in `model.g`. A coupling with a power of N is divided by that."""
        config = self.config | {"model": self.scaled_model, "powers": self.powers}
        flat = {
            f"{group}.{key}": _tidy(value)
            for group in ("model", "powers", "sampler", "init", "run")
            for key, value in config.get(group, {}).items()
        }
        return {
            re.sub(r"(?<!model)\.name$|\._target_$", "", key): value for key, value in flat.items()
        }

    @property
    def scaled_model(self) -> dict[str, Any]:
        model = dict(self.config.get("model", {}))
        with contextlib.suppress(InputError):  # a job may have failed for just that
            return with_powers(model, {key: -power for key, power in self.powers.items()})
        return model

    @cached_property
    def origin(self) -> tuple[Any, ...]:
        """What a copy of this run has in common with it."""
        own = [
            value for key, value in self.keys.items() if key.startswith("model") or key == "sampler"
        ]
        return *own, *self.lattice.values(), self.keys.get("run.seed"), self.keys.get("run.stream")

    @property
    def mark(self) -> str:
        """The run's state: ok, warning, unfinished or failed."""
        status = self.summary["status"]
        if status != "finished":
            return "failed" if status == "failed" else "unfinished"
        return "warning" if set(self.summary["warnings"]) - set(NOTICES) else "ok"

    @property
    def order(self) -> str:
        """The order parameter."""
        return self.chosen_order or usual_order(self.lattice)

    @property
    def figures(self) -> list[str]:
        return list(self.config.get("experiment", {}).get("figures", []))

    def value(self, name: str) -> tuple[float, float]:
        return self.values.get(name, (math.nan, math.nan))


def _tidy(value: Any) -> Any:
    if isinstance(value, float):  # Hydra's ranges give -2.9000000000000004
        return float(f"{value:.12g}")
    if isinstance(value, str):
        return value.removeprefix("torchmmc.")
    if isinstance(value, dict) and value.get("_target_") in ("builtins.complex", "builtins.float"):
        return value["_args_"][0]
    if isinstance(value, list):
        return str([_tidy(each) if isinstance(each, float) else each for each in value])
    return str(value) if isinstance(value, dict) else value


def read_point(folder: Path, order: str | None = None) -> Point:
    """Boil a run folder down to a point, without the values of `DERIVED`.

    A run that cannot be read is a failed point. `order` names the order parameter.
    """
    try:
        contents = read_contents(folder)
    except StorageError as error:
        summary: dict[str, Any] = {"status": "failed", "error": str(error), "warnings": []}
        if not (folder / layout.RECORD).exists():  # the job failed before it began
            with contextlib.suppress(StorageError):
                summary |= layout.read_summary(folder) | {"status": "failed"}
        return Point(folder, summary, summary.get("config", {}))
    record, point = contents.record, Point(folder, contents.summary, contents.record["config"])
    point.contents, point.lattice, point.chosen_order = contents, contents.lattice, order
    point.potential = record.get("potential", [])
    point.fingerprint = record.get("fingerprints", {}).get("the action's formula", [])
    for name, estimate in contents.summary["observables"].items():
        mean, spread = (math.nan if estimate[k] is None else estimate[k] for k in ("mean", "error"))
        point.columns[name] = _column(name, point.values)
        point.values[point.columns[name]] = (mean, spread)
    contents.release()
    return point


def add_derived(point: Point, names: Iterable[str] = DERIVED) -> None:
    """Give a point its values of `DERIVED`. They take a look at all its draws."""
    if not (contents := point.contents):
        return
    for name in names:
        if point.order in point.columns and name not in point.values:
            defined = contents.derived(name, point.order)
            point.values[name] = value_of(contents.estimator(*sum(defined.products, ())), defined)
    contents.release()


def add_history(point: Point, with_histograms: bool = False) -> None:
    """Give a point its history, and perhaps the histograms of S and of the order parameter."""
    if not (contents := point.contents):
        return
    run = make_run(contents, FolderDraws(point.folder / layout.WARMUP), eagerly=False)
    if run.samples:
        point.history = history_of(run, "restart" in point.figures)
        names = [
            name for name in ("action", point.order) if with_histograms and name in point.columns
        ]
        point.history.histograms = {name: run.histogram(name) for name in names}


def _column(name: str, earlier: Iterable[str]) -> str:
    """An observable's name in a report, where it also names an error's column and a figure."""
    taken = {*_OUR_NAMES, *_OUR_FILES, *TABLES, *DERIVED, *earlier}
    taken |= {f"{each}_error" for each in taken} | {each.removesuffix("_error") for each in taken}
    return f"observables.{name}" if unused_name(name, taken) != name else name


def varied(points: list[Point]) -> list[str]:
    """The keys in which the points differ, without those that every job has its own of.

    A job may choose its chains, so those count only where points differ in nothing else.
    """

    def differs(key: str, group: list[Point]) -> bool:
        return len({str(point.keys[key]) for point in group if key in point.keys}) > 1

    def grows_with_n(key: str) -> bool:
        """Whether it is a list or a matrix that each size has its own of."""
        values = [point.config.get("model", {}).get(short(key)) for point in points]
        lengths = {len(value) if isinstance(value, list) else None for value in values}
        sizes = grouped(points, ["model.N"]).values()
        return len(lengths) > 1 and not any(differs(key, group) for group in sizes)

    every = dict.fromkeys(key for point in points for key in point.keys)
    keys = [key for key in every if key not in ("run.seed", "run.stream") and differs(key, points)]
    keys = [key for key in keys if not grows_with_n(key)]
    given = [key for key in keys if key not in ("run.chains", "run.thin_spectra")]
    groups = grouped(points, given).values()
    return [key for key in keys if key in given or any(differs(key, group) for group in groups)]


def with_lists_spread(points: list[Point]) -> list[Point]:
    """Make one key of each entry of a swept list, as in `model.coefficients.1`."""
    models = [dict(point.config.get("model", {})) for point in points]
    for name in [key.removeprefix("model.") for key in varied(points) if key.startswith("model.")]:
        lists: list[Any] = [model.get(name) for model in models]
        if all(isinstance(values, list) and len(values) == len(lists[0]) for values in lists):
            for model in models:
                model.update({f"{name}.{k}": value for k, value in enumerate(model.pop(name))})
    return [
        replace(point, config=point.config | {"model": model})
        for point, model in zip(points, models, strict=True)
    ]


def grouped(points: list[Point], keys: list[str]) -> dict[tuple[Any, ...], list[Point]]:
    groups: dict[tuple[Any, ...], list[Point]] = {}
    for point in points:
        groups.setdefault(tuple(point.keys.get(key) for key in keys), []).append(point)
    return groups


def alike(one: list[float | None], other: list[float | None]) -> bool:
    """Whether two formulas have the same values, up to another machine's rounding."""
    a, b = (np.array(values, np.float64) for values in (one, other))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)


def for_analysis(points: list[Point]) -> list[Point]:
    """The points that a result may rest on, with their lists spread.

    Runs of one model with the same seed and stream share their draws, so only the longest counts.
    """
    drawn = [point for point in points if point.values]
    exact = [point for point in drawn if point.keys.get("sampler") != "hmc_c_paper"]
    kept: list[Point] = []
    for point in sorted(
        exact, key=lambda p: -p.summary.get("draws", 0) * p.keys.get("run.chains", 1)
    ):
        twins = (other for other in kept if other.origin == point.origin)
        if twin := next((t for t in twins if alike(t.fingerprint, point.fingerprint)), None):
            log.info("%s has the random numbers of %s, and is left out", point.folder, twin.folder)
        else:
            kept.append(point)
    return with_lists_spread([point for point in exact if any(point is own for own in kept)])


def couplings_that_vary(points: list[Point]) -> list[str]:
    """The model's keys that vary, but for N and the number of sites, under whatever name."""

    def is_a_size(key: str) -> bool:
        own = [point for point in points if key in point.keys]
        return all(p.keys[key] == p.keys.get("model.N") for p in own) or all(
            p.keys[key] == p.lattice.get("sites") for p in own
        )

    return [key for key in varied(points) if key.startswith("model") and not is_a_size(key)]


def short(key: str) -> str:
    return key.removeprefix("model.")
