"""Figures of a sweep: observables against a coupling, phase maps, and densities."""

import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchmmc.report.canvas import ANGLES, canvas, caption, common_caption, label, save, short
from torchmmc.report.histories import density_axis
from torchmmc.report.points import Point, grouped, varied, with_lists_spread
from torchmmc.settings import FREE_KEYS

_MAPPED = ("abs_m1", "m2", "specific_heat", "susceptibility")
_DOUBTFUL: dict[str, Any] = {
    "marker": "s",
    "markersize": 10,
    "fillstyle": "none",
    "linestyle": "none",
    "color": "k",
}
_FAILED: dict[str, Any] = {"marker": "x", "markersize": 8, "linestyle": "none", "color": "red"}


def sweep_figures(points: list[Point], folder: Path) -> None:
    if "model" in varied(points):
        for (model,), group in grouped(points, ["model"]).items():
            _figures(group, folder, "".join(filter(str.isalnum, str(model))) + "_")
    else:
        _figures(points, folder, "")


def _figures(points: list[Point], folder: Path, prefix: str) -> None:
    points = with_lists_spread(points)
    # A point that was extended, or resumed on another machine, stays on its curve.
    keys = [key for key in varied(points) if key not in FREE_KEYS]
    numeric = [k for k in keys if k.startswith("model.") and sum(_placed(p, k) for p in points) > 1]
    # The most finely swept first; N is an axis only if no coupling was swept.
    couplings = [key for key in numeric if key != "model.N"]
    couplings.sort(key=lambda key: -len(grouped(points, [key])))
    for axis in (couplings or numeric)[:1]:
        placed = sorted((p for p in points if _placed(p, axis)), key=lambda p: p.keys[axis])
        others = [key for key in keys if key != axis]
        names = dict.fromkeys(name for point in placed for name in point.values)
        for name in [name for name in names if name not in ("m1", "m3")]:
            save(_curves(placed, name, axis, others), folder, f"{prefix}{name}")
        if any(point.history for point in placed):
            save(_densities(placed, axis, others), folder, f"{prefix}density")
        if any(point.history and point.history.angles for point in placed):
            save(_densities(placed, axis, others, of_angles=True), folder, f"{prefix}angles")
    if len(couplings) > 1:
        x, y = couplings[:2]
        placed = [point for point in points if _placed(point, x) and _placed(point, y)]
        groups = grouped(placed, [key for key in keys if key not in (x, y)])
        for number, group in enumerate(groups.values(), start=1):
            suffix = f"_{number}" if len(groups) > 1 else ""
            save(_phase_map(group, x, y), folder, f"{prefix}phase_map{suffix}")


def _placed(point: Point, key: str) -> bool:
    value = point.keys.get(key)
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _in_order(points: list[Point], keys: list[str]) -> list[list[Point]]:
    """The groups that share these keys: numbers by size, and then the rest by name."""

    def rank(group: list[Point]) -> list[tuple[int, Any]]:
        first = group[0]
        return [
            (0, first.keys[k]) if _placed(first, k) else (1, str(first.keys.get(k))) for k in keys
        ]

    return sorted(grouped(points, keys).values(), key=rank)


def _doubtful(points: list[Point]) -> list[Point]:
    return [point for point in points if point.mark in ("warning", "unfinished")]


def _failed(points: list[Point]) -> list[Point]:
    return [point for point in points if point.mark == "failed" or not point.values]


def _legend(figure: Figure, points: list[Point], handles: list[Line2D]) -> None:
    if _doubtful(points):
        handles.append(Line2D([], [], label="warning or unfinished", **_DOUBTFUL))
    if _failed(points):
        handles.append(Line2D([], [], label="failed", **_FAILED))
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)


def _curves(points: list[Point], name: str, axis: str, others: list[str]) -> Figure:
    figure, ((axes,),) = canvas(1, 1, common_caption(points))
    groups = _in_order(points, others)
    figure.set_figheight(4 + 0.12 * len(groups))
    handles = []
    for group in groups:
        means, errors = np.array([point.value(name) for point in group]).T
        places = [point.keys[axis] for point in group]
        line = axes.errorbar(places, means, errors, fmt="o-", markersize=4, capsize=2).lines[0]
        line.set_label(caption(group[0], others))
        handles += [line] if others else []
    doubtful, failed = _doubtful(points), _failed(points)
    axes.plot([p.keys[axis] for p in doubtful], [p.value(name)[0] for p in doubtful], **_DOUBTFUL)
    for point in failed:  # they have no value, so they stand on the axis
        axes.plot(
            point.keys[axis], 0, transform=axes.get_xaxis_transform(), clip_on=False, **_FAILED
        )
        axes.update_datalim([(point.keys[axis], 0)], updatey=False)
    axes.autoscale_view()
    axes.set(xlabel=short(axis), ylabel=label(name, any(point.lattice for point in points)))
    _legend(figure, points, handles)
    return figure


def _densities(
    points: list[Point], axis: str, others: list[str], of_angles: bool = False
) -> Figure:
    groups = _in_order(points, others)
    columns = min(len(groups), 3)
    figure, axes = canvas(math.ceil(len(groups) / columns), columns, common_caption(points), 4.5)
    colours = ScalarMappable(
        Normalize(points[0].keys[axis], points[-1].keys[axis]), colormaps["viridis"]
    )
    for panel, group in zip(axes.flat, groups, strict=False):
        for point in group:
            density = point.history and (
                point.history.angles if of_angles else point.history.density
            )
            if point.history and density:
                colour = colours.to_rgba(point.keys[axis])
                style = "-" if point.mark == "ok" else ":"
                panel.stairs(*density, color=colour, linestyle=style)
                panel.set_xlabel(density_axis(point.history))
        if lacking := [f"{point.keys[axis]:g}" for point in group if not point.history]:
            note = textwrap.fill(f"no draws at {short(axis)} = {', '.join(lacking)}", 45)
            panel.text(0.02, 0.97, note, color="red", va="top", transform=panel.transAxes)
        panel.set(ylabel=r"density $\rho(\lambda)$", title=caption(group[0], others))
        panel.set(**ANGLES if of_angles else {})
    for panel in axes.flat[len(groups) :]:
        panel.set_visible(False)
    figure.colorbar(colours, ax=axes, label=short(axis))
    if any(point.history and point.mark != "ok" for point in points):
        dotted = Line2D([], [], color="k", linestyle=":", label="warning, unfinished or failed")
        _legend(figure, [], [dotted])
    return figure


def _phase_map(points: list[Point], x: str, y: str) -> Figure:
    figure, axes = canvas(2, 2, common_caption(points), width=4.5)
    figure.set_figheight(7)
    first = next((point for point in points if point.lattice), None)
    names = (first.order, "extent", "energy", "susceptibility") if first else _MAPPED
    for panel, name in zip(axes.flat, names, strict=True):
        _draw_map(panel, points, name, x, y)
    _legend(figure, points, [])
    return figure


def _draw_map(axes: Axes, points: list[Point], name: str, x: str, y: str) -> None:
    xs, ys = (sorted({point.keys[key] for point in points}) for key in (x, y))
    grid = np.full((len(ys), len(xs)), np.nan)
    for (at_x, at_y), repeats in grouped(points, [x, y]).items():
        grid[ys.index(at_y), xs.index(at_x)] = np.mean([point.value(name)[0] for point in repeats])
    mesh = axes.pcolormesh(xs, ys, np.ma.masked_invalid(grid), shading="nearest")
    axes.figure.colorbar(mesh, ax=axes, label=label(name, any(point.lattice for point in points)))
    for marked, style in (
        (_doubtful(points), _DOUBTFUL | {"color": "0.6"}),
        (_failed(points), _FAILED),
    ):
        axes.plot([p.keys[x] for p in marked], [p.keys[y] for p in marked], **style)
    axes.set(xlabel=short(x), ylabel=short(y))
