"""What all figures share: size, labels, styles, and saving as PNG, PDF and CSV.

A figure has no title, since a paper gives it a caption. The PDF's metadata say what it shows.
"""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmmc.storage.files import replacing
from torchmmc.storage.spreadsheet import write_rows
from torchmmc.sweeps.points import TABLES, Point, short

LABELS = {
    "free_energy": "$A/N^2$",
    "action": "$S/N^2$",
    "abs_m1": r"$|\mathrm{tr}\,\Phi|/N$",
    "m1": r"$\mathrm{tr}\,\Phi/N$",
    "m2": r"$\mathrm{tr}\,\Phi^2/N$",
    "m3": r"$\mathrm{tr}\,\Phi^3/N$",
    "m4": r"$\mathrm{tr}\,\Phi^4/N$",
    "specific_heat": r"specific heat $\mathrm{Var}(S)/N^2$",
    "susceptibility": r"susceptibility $N^2\,\mathrm{Var}(m)$",
    "binder": "Binder cumulant",
    "dirac_order": r"$\sum (\mathrm{tr}\,H)^2 / N \sum \mathrm{tr}\,H^2$",
    "dirac2": r"$\mathrm{Tr}\,D^2$",
    "dirac4": r"$\mathrm{Tr}\,D^4$",
}
_LABELS_IN_TIME = {
    "energy": "$E/N^2$",
    "primitive_energy": "$E/N^2$, by the primitive estimator",
    "specific_heat": "specific heat $(dE/dT)/N^2$",
    "extent": "$R^2$",
    "polyakov": "$|P|$",
    "commutators": "$F^2$",
    "myers": "$M$",
}
ANGLES = {"xlabel": r"angle $\alpha - \arg P$", "ylabel": r"density $\rho(\alpha)$"}
FOLDED = r"$\lambda$, folded to $\mathrm{tr}\,\Phi \geq 0$"
WARNED: dict[str, Any] = {"marker": "s", "markersize": 10, "fillstyle": "none", "linestyle": "none"}
WARNED |= {"color": "k", "markeredgewidth": 0.7}

_MARKERS, _DASHES = "o^DvP<X>", ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_COLUMNS = ("x", "x_error", "y", "y_error", "value")
_noted: WeakKeyDictionary[Axes, list[tuple[str, dict[str, Any]]]] = WeakKeyDictionary()


def label(name: str, in_time: bool) -> str:
    """The label of an axis.

    Without a lattice of time, the names of its observables are the user's own.
    """
    return (LABELS | _LABELS_IN_TIME if in_time else LABELS).get(name, name)


def coupling_label(key: str, powers: dict[str, float]) -> str:
    """A coupling's name, over its power of N if it has one."""
    power = powers.get(name := short(key))
    return f"{name} / $N^{{{power:g}}}$" if power else name


def style(number: int) -> dict[str, Any]:
    """The style of one of several curves. They differ in black and white too."""
    dash, marker = _DASHES[number % len(_DASHES)], _MARKERS[number % len(_MARKERS)]
    return {"color": f"C{number}", "marker": marker, "linestyle": dash, "markersize": 4}


def as_line(look: dict[str, Any]) -> dict[str, Any]:
    return look | {"marker": "", "linewidth": 0.9}


def canvas(
    rows: int, columns: int, title: str, width: float = 3.3, **shared: Any
) -> tuple[Figure, Any]:
    """A figure and its axes (rows, columns). It needs no display and no global state."""
    figure = Figure(figsize=(max(width * columns, 4.8), 2.5 * rows + 0.3), layout="constrained")
    figure.set_label(title)
    axes = figure.subplots(rows, columns, squeeze=False, **shared)
    for panel in axes.flat:
        panel.locator_params("x", nbins=5)
    return figure, axes


def note(axes: Axes, curve: str, **columns: Any) -> None:
    """Note what is drawn, for the figure's CSV file. The `_COLUMNS` broadcast together."""
    _noted.setdefault(axes, []).append((curve, columns))


def draw_points(axes: Axes, curve: str, x: Any, y: Any, errors: Any, **look: Any) -> Any:
    note(axes, curve, x=x, y=y, y_error=errors)
    line = axes.errorbar(x, y, errors, capsize=2, linewidth=0.9, **look).lines[0]
    line.set_label(curve)
    return line


def draw_band(axes: Axes, curve: str, x: Any, y: Any, errors: Any, **look: Any) -> None:
    note(axes, curve, x=x, y=y, y_error=errors)
    axes.plot(x, y, **as_line(look))
    axes.fill_between(x, y - errors, y + errors, color=look["color"], alpha=0.25, linewidth=0)


def draw_bins(
    axes: Axes, curve: str, heights: Any, edges: Any, errors: Any = np.nan, **look: Any
) -> None:
    middles = (edges[1:] + edges[:-1]) / 2
    note(axes, curve, x=middles, x_error=np.diff(edges) / 2, y=heights, y_error=errors)
    axes.stairs(heights, edges, **look)
    if np.ndim(errors):
        axes.errorbar(middles, heights, errors, fmt="none", color="k", linewidth=0.7)


def _rows(figure: Figure) -> Iterator[list[Any]]:
    yield ["panel", "x_label", "y_label", "curve", *_COLUMNS]
    panels = (axes for axes in figure.get_axes() if axes in _noted)
    for number, axes in enumerate(panels, start=1):
        for curve, columns in _noted[axes]:
            given = (np.array(columns.get(key, np.nan), float) for key in _COLUMNS)
            heading = number, axes.get_xlabel(), axes.get_ylabel(), curve
            for numbers in zip(
                *(own.ravel().tolist() for own in np.broadcast_arrays(*given)), strict=True
            ):
                yield [*heading, *(x if x == x else "" for x in numbers)]


def save(figure: Figure, folder: Path, name: str) -> None:
    with rc_context({"pdf.fonttype": 42}):  # journals refuse the usual Type 3 fonts
        for kind in ("png", "pdf"):
            with replacing(folder / f"{name}.{kind}") as file:
                figure.savefig(file, format=kind, dpi=200, metadata={"Title": figure.get_label()})
    write_rows(folder / f"{name}{'_points' * (name in TABLES)}.csv", _rows(figure))


def hide_unused(axes: Any, count: int) -> None:
    for panel in itertools.islice(axes.flat, count, None):
        panel.set_visible(False)


def caption(point: Point, keys: Iterable[str]) -> str:
    """A figure's caption, such as `Dirac10, N = 100, g = −3.3`."""
    return ", ".join(
        plain_text(point.keys[key])
        if key in ("model", "sampler")
        else f"{coupling_label(key, point.powers)} = {plain_text(point.keys[key])}"
        for key in keys
        if key in point.keys
    )


def plain_text(value: Any) -> str:
    return str(value).replace("-", "−").replace("$", r"\$")


def common_caption(points: list[Point]) -> str:
    """The model, as far as the points share it."""
    first = points[0].keys
    keys = [key for key in first if key.startswith("model") and key != "model.spectrum"]
    return caption(points[0], [k for k in keys if all(p.keys.get(k) == first[k] for p in points)])
