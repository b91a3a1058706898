"""The runs of a folder, each boiled down to what tables and figures need."""

import contextlib
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from torchmmc.analysis.derived import DERIVED, angle_density, derived, in_broken_vacua
from torchmmc.analysis.warnings import WEIGHTED
from torchmmc.checks import unused_name
from torchmmc.data import Array
from torchmmc.errors import StorageError
from torchmmc.runs.run import Run, load
from torchmmc.storage import layout

_HISTORY_POINTS = 1000
_EARLY_STEPS = 100
_HISTORY_CHAINS = 32
_DENSITY_BINS = 150
_OUR_NAMES: tuple[str, ...] = (
    "folder",
    "model",
    "sampler",
    "init",
    "status",
    "mark",
    "draws",
    "notes",
)
_OUR_NAMES += ("density", "phase_map", "restart", "barrier")


@dataclass
class History:
    """The course of a run in time.

    The first few chains, warm-up included. A long run is thinned, but not its first steps.
    """

    steps: Array
    eigenvalues: Array  # (chains, steps, M·N)
    free_energy: Array  # (chains, steps)
    warmup: int
    density: tuple[Array, Array]  # heights and edges, over the kept draws of all chains
    oriented: bool  # whether draws that break the symmetry are shown with tr Φ ≥ 0
    angles: tuple[Array, Array] | None = None  # the density of a holonomy's


@dataclass
class Point:
    """One run. `values` holds (mean, error) by name, with NaN where there is none.

    `lattice` is that of time, as the record has it; it is empty for a model without one.
    `potential` and `fingerprint` are its values of V and of S at fixed matrices.
    """

    folder: Path
    summary: dict[str, Any]
    config: dict[str, Any]
    values: dict[str, tuple[float, float]] = field(default_factory=dict)
    history: History | None = None
    lattice: dict[str, Any] = field(default_factory=dict)
    potential: list[float | None] = field(default_factory=list)
    fingerprint: list[float | None] = field(default_factory=list)

    @cached_property
    def keys(self) -> dict[str, Any]:
        """The config, flat, as in `model.g`."""
        flat = {
            f"{group}.{key}": _tidy(value)
            for group in ("model", "sampler", "init", "run")
            for key, value in self.config.get(group, {}).items()
        }
        return {
            re.sub(r"(?<!model)\.name$|\._target_$", "", key): value for key, value in flat.items()
        }

    @property
    def mark(self) -> str:
        """The run's state: ok, warning, unfinished or failed."""
        status = self.summary["status"]
        if status != "finished":
            return "failed" if status == "failed" else "unfinished"
        return "warning" if set(self.summary["warnings"]) - {WEIGHTED} else "ok"

    @property
    def order(self) -> str:
        """The usual order parameter."""
        return "polyakov" if self.lattice.get("gauged") else "abs_m1"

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
    return str(value) if isinstance(value, list | dict) else value


def run_folders(folder: Path) -> list[Path]:
    """The runs at any depth below a folder, in the order of their numbers."""
    found = {path.parent for name in (layout.RECORD, layout.SUMMARY) for path in folder.rglob(name)}
    return sorted(found, key=lambda path: [part.zfill(12) for part in path.parts])


def read_point(folder: Path, order: str | None = None) -> Point:
    """Boil a run folder down to a point.

    A run that cannot be read is a failed point. `order` names the order parameter.
    """
    try:
        run = load(folder)
    except StorageError as error:
        summary: dict[str, Any] = {"status": "failed", "error": str(error), "warnings": []}
        if not (folder / layout.RECORD).exists():  # the job failed before it began
            with contextlib.suppress(StorageError):
                summary |= layout.read_summary(folder) | {"status": "failed"}
        return Point(folder, summary, summary.get("config", {}))
    record = layout.read_record(folder)
    point = Point(folder, run.summary, run.config, lattice=record.get("lattice", {}))
    point.potential, point.fingerprint = (
        record.get("potential", []),
        record.get("fingerprints", {}).get("the action's formula", []),
    )
    order = order or point.order
    for name, estimate in run.summary["observables"].items():
        mean, spread = (math.nan if estimate[k] is None else estimate[k] for k in ("mean", "error"))
        point.values[_column(name, point.values)] = (mean, spread)
    if run._estimator and order in run.summary["observables"]:
        point.values |= derived(run._estimator, order, point.lattice.get("temperature"))
    if run.samples:
        point.history = _history(run, record["even"], "restart" in point.figures)
        if point.lattice.get("gauged") and run.summary["draws"]:
            point.history.angles = angle_density(run.samples["angles"], run.weights)
    return point


def _column(name: str, earlier: Iterable[str]) -> str:
    """An observable's name in a report, where it also names an error's column and a figure."""
    taken = {*_OUR_NAMES, *DERIVED, *earlier}
    taken |= {f"{each}_error" for each in taken} | {each.removesuffix("_error") for each in taken}
    return f"observables.{name}" if unused_name(name, taken) != name else name


def _history(run: Run, even: bool, all_chains: bool) -> History:
    def flat(eigenvalues: Array, folded: Any) -> Array:
        eigenvalues = eigenvalues.reshape(*eigenvalues.shape[:2], math.prod(eigenvalues.shape[2:]))
        return np.where((folded & (eigenvalues.sum(2) < 0))[..., None], -eigenvalues, eigenvalues)

    # Folding a symmetric phase would tilt it.
    broken = np.zeros(run.samples["m1"].shape, bool)
    if even and run._estimator:
        broken = in_broken_vacua(run.samples["m1"], run._estimator.mixture.occupancy.labels)
    mostly = bool(broken.size) and (run.weights * broken).sum() > 0.5

    early, kept = (part["free_energy"].shape[1] for part in (run.warmup_samples, run.samples))
    steps = np.append(
        1 + np.arange(early), early + run.config["run"]["thin"] * (1 + np.arange(kept))
    )
    index = np.arange(len(steps))
    shown = index[(steps <= _EARLY_STEPS) | (index % math.ceil(len(steps) / _HISTORY_POINTS) == 0)]

    own = run._with_spectra

    def picked(name: str) -> Array:
        rows = slice(None) if name == "eigenvalues" else own
        first, later = (
            part[name][rows][:_HISTORY_CHAINS] for part in (run.warmup_samples, run.samples)
        )
        return np.concatenate(
            [first[:, shown[shown < early]], later[:, shown[shown >= early] - early]], 1
        )

    source = run.samples if kept else run.warmup_samples
    spectra = flat(source["eigenvalues"], broken[own] if kept else False)
    weights = np.broadcast_to(run.spectrum_weights[..., None], spectra.shape) if kept else None
    density = np.histogram(spectra, _DENSITY_BINS, density=True, weights=weights)
    eigenvalues = flat(picked("eigenvalues"), mostly)
    eigenvalues = eigenvalues if all_chains else eigenvalues[:1].copy()
    return History(
        steps[shown],
        eigenvalues,
        picked("free_energy"),
        early,
        density,
        bool(broken.any()),
    )


def varied(points: list[Point]) -> list[str]:
    """The keys in which the points differ, without those that every job has its own of.

    A job may choose its chains, so those count only where points differ in nothing else.
    """

    def differs(key: str, group: list[Point]) -> bool:
        return len({str(point.keys[key]) for point in group if key in point.keys}) > 1

    every = dict.fromkeys(key for point in points for key in point.keys)
    keys = [key for key in every if key not in ("run.seed", "run.stream") and differs(key, points)]
    given = [key for key in keys if key not in ("run.chains", "run.thin_spectra")]
    alike = grouped(points, given).values()
    return [key for key in keys if key in given or any(differs(key, group) for group in alike)]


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
