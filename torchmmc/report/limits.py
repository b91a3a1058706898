"""A sweep's limits in a report: `continuum` at each size, and `large_n`."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchmmc.analysis.extrapolation import Extrapolation
from torchmmc.analysis.tables import table, with_error
from torchmmc.data import Array
from torchmmc.report.canvas import (
    as_line,
    canvas,
    caption,
    common_caption,
    draw_points,
    hide_unused,
    label,
    note,
    save,
    style,
)
from torchmmc.storage.spreadsheet import write_table
from torchmmc.sweeps.limits import (
    GROWING,
    LATTICE_POWERS,
    SIZE,
    SPACING,
    Family,
    Limit,
    Row,
    families,
    limit_of,
    listed,
)
from torchmmc.sweeps.points import Point, for_analysis

_FIRST = ("energy", "extent", "polyakov")
_MOST_SHOWN = 4  # sets of couplings whose limits at large N are printed and drawn
_LIMIT: dict[str, Any] = {"color": "k", "marker": "*", "markersize": 8, "linestyle": ""}


def continuum(points: list[Point], folder: Path) -> list[str]:
    """The texts to print: one for each set of runs that differ in their lattice's size alone."""
    found = list(families(for_analysis(points), [SPACING]))
    texts, rows = [family.mixed for family in found if family.mixed], []
    found = [family for family in found if not family.mixed]
    for number, family in enumerate(found, start=1):
        if limits := _limits(family):
            _figure(limits, folder, "continuum" + f"_{number}" * (len(found) > 1))
            rows += [family.keys | _continuum_row(limit) for limit in limits]
            texts.append(_text(limits, f"continuum limit{{}}, in powers of {_axis(family)[0]}"))
    if rows:
        write_table(folder / "continuum.csv", rows)
    return texts


def large_n(points: list[Point], folder: Path, of_peaks: list[Row]) -> list[str]:
    """The same for the runs that differ in N, and perhaps in their sites too."""
    found = [f for f in families(for_analysis(points), [SIZE, SPACING]) if SIZE in f.variables]
    texts = [family.mixed for family in found if family.mixed]
    each = [limits for family in found if not family.mixed and (limits := _limits(family))]
    if rows := [limit.row() for limits in each for limit in limits] + of_peaks:
        write_table(folder / "large_n.csv", rows)
    if len(each) > _MOST_SHOWN:
        return [*texts, f"large_n.csv has the limits at large N, at {len(each)} sets of couplings"]
    for number, limits in enumerate(each, start=1):
        _figure(limits, folder, "large_n" + f"_{number}" * (len(each) > 1))
        joint = " and in the continuum" * (SPACING in limits[0].family.variables)
        texts.append(_text(limits, f"limit at large N{joint}{{}}"))
    return texts


def _limits(family: Family) -> list[Limit]:
    names = {name: 0 for point in family.points for name in (*_FIRST, *point.values)}
    # Unless the matrices keep their size, the free energy grows as log N.
    without = GROWING if family.points[0].lattice else ("free_energy",)
    return [own for name in names if name not in without and (own := limit_of(family, name))]


def _axis(family: Family) -> tuple[str, int]:
    """What the last variable is drawn as, and its power."""
    if family.variables[-1] == SIZE:
        return "1/N^2", 2
    power = LATTICE_POWERS[family.points[0].lattice["derivative"]]
    return "a" + "^2" * (power == 2), power


def _continuum_row(limit: Limit) -> Row:
    fit = limit.fit
    return {
        "observable": limit.name,
        "limit": fit.limit,
        "error": fit.error,
        "statistical_error": fit.statistical,
        "power": _axis(limit.family)[1],
        "terms": len(fit.coefficients),
        "sites": listed(point.lattice["sites"] for point in limit.used),
        "chi2": fit.chi2,
        "dof": fit.freedoms,
        "notes": limit.notes,
    }


def _figure(limits: list[Limit], folder: Path, name: str) -> None:
    family = limits[0].family
    figure, axes = canvas(math.ceil(len(limits) / 3), 3, common_caption(family.points), width=3.6)
    for panel, limit in zip(axes.flat, limits, strict=False):
        values = np.array([point.value(limit.name) for point in limit.points])
        in_one_over_n = family.variables == [SIZE] and limit.fit.terms[0][0] == 1
        text, power = ("1/N", 1) if in_one_over_n else _axis(family)
        draw_limit(panel, limit.fit, family.x(limit.points), values, power)
        panel.set(xlabel=f"${text}$", ylabel=label(limit.name, bool(family.points[0].lattice)))
    if len(family.variables) > 1:
        axes[0, 0].legend(frameon=False, fontsize="small")
    hide_unused(axes, len(limits))
    save(figure, folder, name)


def draw_limit(panel: Axes, fit: Extrapolation, x: Array, values: Array, power: float) -> None:
    """Draw a fit against a power of its last variable. Points that it has left out are open."""
    curves = [x[:, 0] == size for size in np.unique(x[:, 0])] if x.shape[1] > 1 else [x[:, 0] > 0]
    for number, own in enumerate(curves):
        look, name = style(number), f"N = {1 / x[own][0, 0]:.0f}" if x.shape[1] > 1 else "runs"
        for chosen, fill, curve in ((fit.used, "full", name), (~fit.used, "none", "_not fitted")):
            if (rows := own & chosen).any():
                marks = look | {"linestyle": "", "fillstyle": fill}
                draw_points(panel, curve, x[rows, -1] ** power, *values[rows].T, **marks)
        if (own & fit.used).any():
            line = np.tile(x[own][0], (50, 1))
            line[:, -1] = np.linspace(0, x[own & fit.used, -1].max(), 50)
            note(panel, f"fit through {name}", x=line[:, -1] ** power, y=fit.at(line))
            panel.plot(line[:, -1] ** power, fit.at(line), **as_line(look))
    if math.isfinite(fit.error):
        draw_points(panel, "limit", 0, fit.limit, fit.error, **_LIMIT)


def _text(limits: list[Limit], heading: str) -> str:
    rows, family = [limit.row() for limit in limits], limits[0].family
    fitted = ["sizes"] * (SIZE in family.variables) + ["sites"] * (SPACING in family.variables)
    cells = [
        [
            row["observable"],
            *with_error(row["mean"], row["error"]),
            f"{row['chi2']:.1f}/{row['dof']}",
            *(row[key] for key in ("terms", *fitted, "notes")),
        ]
        for row in rows
    ]
    parts = [
        caption(family.points[0], family.keys),
        family.keys.get("parity", "") and f"{family.keys['parity']} N",
    ]
    where = " at " * any(parts) + ", ".join(filter(None, parts))
    header = ["observable", "limit", "error", "chi^2/dof", "terms", *fitted, ""]
    return f"{heading.format(printable(where))}:\n{table(header, cells)}"


def printable(text: str) -> str:
    """A label without the marks of TeX."""
    return text.translate(dict.fromkeys(map(ord, "${}")))
