"""A sweep's reweighted curves in a report: their bands, peaks, crossings and collapse."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchmmc.analysis.derived import DERIVED
from torchmmc.analysis.jackknife import error_of
from torchmmc.analysis.tables import table, with_error
from torchmmc.data import Array
from torchmmc.errors import InputError, StorageError
from torchmmc.report.canvas import (
    canvas,
    common_caption,
    coupling_label,
    draw_points,
    label,
    save,
    style,
)
from torchmmc.report.limits import draw_limit
from torchmmc.storage.spreadsheet import write_table
from torchmmc.sweeps.curves import Curves, Row
from torchmmc.sweeps.ensembles import Ensembles, Stretch
from torchmmc.sweeps.limits import limit_of_places
from torchmmc.sweeps.points import Point, for_analysis
from torchmmc.sweeps.reweighting import reweighted, swept_couplings

_PEAKED = ("susceptibility", "specific_heat")
_MOST_PRINTED = 5  # notes
_CONVENTIONS = "With m = {}, the susceptibility is N^2 Var(m), and binder is 1 - <m^4>/3<m^2>^2."


@dataclass
class Band:
    """The curves over some runs: by column, the couplings, the means and their errors."""

    key: str
    folders: set[Path]
    curves: dict[str, tuple[Array, Array, Array]]


@dataclass
class Reweighted:
    """What reweighting adds to a report. `limits` are those of the peaks, at large N."""

    bands: list[Band] = field(default_factory=list)
    limits: list[Row] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)


def reweighting(points: list[Point], folder: Path, collapsed: str | None) -> Reweighted:
    """Reweight in the most finely swept coupling, as far as the runs allow it."""
    points, found = for_analysis(points), Reweighted()
    if not (swept := swept_couplings(points)) and not collapsed:
        return found
    try:
        curves = reweighted(points, next(iter(swept), ""))
    except (InputError, StorageError) as error:
        if collapsed:
            raise
        return Reweighted(texts=[f"not reweighted: {error}"])
    notes, peaks = list(curves.notes), list[Row]()
    for line in curves._lines:
        for stretch in line.spans:
            with _noted(notes):
                found.bands.append(_band(line, stretch))
    for name in _PEAKED:
        with _noted(notes):
            own = list(curves._peaks(name))
            rows = [each for each in own if isinstance(each, dict)]
            notes += [each for each in own if isinstance(each, str) and rows]
            peaks += [{"observable": name} | row for row in rows]
            found.limits += _limits(rows, name, points, curves.coupling, folder)
    crossings: list[Row] = []
    with _noted(notes):
        crossings = [{"observable": "binder"} | row for row in curves.crossings("binder")]
    write_table(
        folder / "peaks.csv", peaks, ["observable", "N", curves.coupling, "error", "height"]
    )
    write_table(
        folder / "crossings.csv",
        crossings,
        ["observable", "N", "other_N", curves.coupling, "error"],
    )

    found.texts += [f"peaks:\n{_text(peaks, curves.coupling, 'height')}"] if peaks else []
    found.texts += (
        [f"crossings:\n{_text(crossings, curves.coupling, 'value')}"] if crossings else []
    )
    found.texts += [_CONVENTIONS.format(points[0].order)] * bool(peaks or crossings)
    found.texts += map(_limit_text, found.limits)
    found.texts += [_collapse(curves, collapsed, points, folder)] if collapsed else []
    notes = list(dict.fromkeys(notes))
    more = [f"and {len(notes) - _MOST_PRINTED} more"] * (len(notes) > _MOST_PRINTED)
    found.texts += ["\n".join(f"reweighting: {n}" for n in notes[:_MOST_PRINTED] + more)] * bool(
        notes
    )
    return found


@contextlib.contextmanager
def _noted(notes: list[str]) -> Iterator[None]:
    """What cannot be done leaves a note, and costs the rest of the report nothing."""
    try:
        yield
    except (InputError, StorageError) as error:
        notes.append(str(error))


def _band(line: Ensembles, stretch: Stretch) -> Band:
    """The curves of all that can be reweighted. Series that only some draws have come apart."""
    points, grid = [line.points[number] for number in stretch.numbers], line.grid(stretch)
    columns = {name: name for name in DERIVED} | points[0].columns
    groups: dict[frozenset[str], list[str]] = {}
    for name in columns:
        with contextlib.suppress(InputError):
            sources = set(sum(line.defined(name, grid[0]).products, ()))
            for source in sources:
                line.pool.shape_of(source)
                line.dependence.shift(source)
            if not line.withheld(stretch.numbers, sources):
                groups.setdefault(frozenset(sources & set(line.runs[0].added)), []).append(name)
    curves = {}
    for names in groups.values():
        for name, values in zip(names, line.curves(stretch, names)(grid), strict=True):
            curves[columns[name]] = grid, values[:, 0], error_of(values)
    return Band(f"model.{line.coupling}", {point.folder for point in points}, curves)


def _limits(
    rows: list[Row], name: str, points: list[Point], coupling: str, folder: Path
) -> list[Row]:
    """The limits of the places of some peaks at large N. One alone is drawn too."""
    found = limit_of_places(rows)
    if len(found) == 1 and len(found[0][1].used) == len(rows):
        fit, data = (
            found[0][1],
            np.array([[1 / row["N"], row[coupling], row["error"]] for row in rows]),
        )
        figure, ((panel,),) = canvas(1, 1, common_caption(points))
        draw_limit(panel, fit, data[:, :1], data[:, 1:], 1)
        place = coupling_label(coupling, points[0].powers)
        panel.set(xlabel="$1/N$", ylabel=f"{place} at the peak")
        save(figure, folder, f"peak_of_{name}")
    return [row | {"observable": f"{coupling} at the peak of {name}"} for row, _ in found]


def _limit_text(row: Row) -> str:
    keys = "".join(f", {key} = {row[key]}" for key in list(row)[: list(row).index("observable")])
    if row["mean"] is None:
        return f"{row['observable']}{keys} has no limit: {row['notes']}"
    limit, power = (
        " ± ".join(with_error(*pair))
        for pair in ((row["mean"], row["error"]), (row["power"], row["power_error"]))
    )
    text = f"{row['observable']}{keys} goes to {limit} at large N, as 1/N to the power {power}"
    return text + f" ({row['notes']})" * bool(row["notes"])


def _text(rows: list[Row], coupling: str, value: str) -> str:
    keys = list(rows[0])[: list(rows[0]).index(coupling)]
    cells = [
        [
            *(str(row[key]) for key in keys),
            *with_error(row[coupling], row["error"]),
            *with_error(row[value], row[f"{value}_error"]),
            row.get("notes", ""),
        ]
        for row in rows
    ]
    return table([*keys, coupling, "error", value, "error", ""], cells)


def _collapse(curves: Curves, name: str, points: list[Point], folder: Path) -> str:
    found, coupling = curves.collapse(name), curves.coupling
    figure, ((panel,),) = canvas(1, 1, common_caption(points))
    figure.set_figheight(3.6)
    for number, n in enumerate(dict.fromkeys(row["N"] for row in found["points"])):
        own = np.array(
            [[row[k] for k in ("x", "y", "error")] for row in found["points"] if row["N"] == n]
        )
        draw_points(panel, f"N = {n}", *own.T, **style(number) | {"linestyle": ""})
    width, height = (f"$N^{{{found[key]['mean']:.2f}}}$" for key in ("width_power", "height_power"))
    place, shown = coupling_label(coupling, points[0].powers), label(name, bool(points[0].lattice))
    panel.set(xlabel=f"({place} $-$ critical value) / {width}", ylabel=f"{shown} / {height}")
    panel.legend(frameon=False)
    save(figure, folder, "collapse")

    rows: list[Row] = [
        {"sizes": f"{own['N']} {own['other_N']}"} | _flat(own, coupling) for own in found["pairs"]
    ]
    rows.append(
        {"sizes": "all"}
        | _flat(found, coupling)
        | {k: found[k] for k in ("chi2", "dof", "p_value")}
    )
    write_table(folder / "collapse.csv", rows)
    pairs = [(coupling, "error"), *((k, f"{k}_error") for k in ("width_power", "height_power"))]
    cells = [
        [row["sizes"], *(c for a, b in pairs for c in with_error(row[a], row[b]))] for row in rows
    ]
    header = ["sizes", *(each for key, _ in pairs for each in (key, "error"))]
    return (
        f"collapse of {name} to N^height_power f(({coupling} - critical value)/N^width_power):\n"
        f"{table(header, cells)}\nchi^2/dof = {found['chi2']:.1f}/{found['dof']}"
    )


def _flat(fit: Row, coupling: str) -> Row:
    row = {key: fit[key] for key in (coupling, "error")}
    for key in ("width_power", "height_power"):
        row |= {key: fit[key]["mean"], f"{key}_error": fit[key]["error"]}
    return row
