"""A report's tables: the CSV, and what is printed."""

import math
from pathlib import Path
from typing import Any

from torchmmc.analysis.derived import DERIVED
from torchmmc.analysis.tables import table, with_error
from torchmmc.data import strict
from torchmmc.report.canvas import short
from torchmmc.report.points import Point, grouped, varied
from torchmmc.storage.spreadsheet import write_rows


def write_csv(points: list[Point], root: Path, path: Path) -> None:
    """Write one row for each run, failed ones included."""
    described = [
        key for p in points for key in p.keys if key.startswith("model") or key == "sampler"
    ]
    keys = list(dict.fromkeys([*described, *varied(points), "run.seed", "run.stream"]))
    names = list(dict.fromkeys(name for point in points for name in point.values))
    rows: list[list[Any]] = []
    columns = [column for name in names for column in (name, f"{name}_error")]
    rows.append(["folder", *keys, "status", "mark", "draws", *columns, "notes"])
    for point in points:
        summary = point.summary
        numbers = ["" if math.isnan(x) else x for name in names for x in point.value(name)]
        notes = [summary["error"]] if summary.get("error") else []
        rows.append(
            [
                point.folder.relative_to(root).as_posix(),
                *(point.keys.get(key) for key in keys),
                *(summary["status"], point.mark, summary.get("draws", 0)),
                *numbers,
                " | ".join(notes + summary["warnings"]),
            ]
        )
    write_rows(path, rows)


def _cells(point: Point, name: str) -> tuple[str, str]:
    return with_error(*strict(point.value(name)))


def derived_text(point: Point) -> str:
    return table(["derived", "value", "error"], [[name, *_cells(point, name)] for name in DERIVED])


def sweep_text(points: list[Point], root: Path) -> str:
    keys, names = varied(points), ["free_energy", "abs_m1", "m2"]
    if in_time := [point for point in points if point.lattice]:
        names = ["energy", "extent", *sorted({point.order for point in in_time})]
    rows = [
        [
            point.folder.relative_to(root).as_posix(),
            *(str(point.keys.get(key, "-")) for key in keys),
            *(cell for name in names for cell in _cells(point, name)),
            point.mark,
        ]
        for point in points
    ]
    header = ["run", *map(short, keys), *(c for name in names for c in (name, "error")), "mark"]
    return table(header, rows)


def comparison_text(points: list[Point]) -> str:
    """A/N² with the samplers side by side, as in the paper's Table 1."""
    keys = [key for key in varied(points) if key.startswith("model")]
    keys = ["model"] if "model" in keys else keys
    samplers = [str(sampler) for (sampler,) in grouped(points, ["sampler"])]
    rows = []
    for values, group in grouped(points, keys).items():
        cells = {
            point.keys.get("sampler"): f"{point.value('free_energy')[0]:.4f}" for point in group
        }
        rows.append([*map(str, values), *(cells.get(sampler, "-") for sampler in samplers)])
    return "A/N^2:\n" + table([*map(short, keys), *samplers], rows)
