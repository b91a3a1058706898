"""The tables that a report prints."""

from pathlib import Path

from torchmmc.analysis.derived import DERIVED
from torchmmc.analysis.tables import table, with_error
from torchmmc.data import strict
from torchmmc.sweeps.points import Point, grouped, short, varied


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
