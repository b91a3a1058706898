"""Figures of a sweep: observables against a coupling, phase maps, and densities."""

import math
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchmmc.report.canvas import (
    ANGLES,
    FOLDED,
    WARNED,
    canvas,
    caption,
    common_caption,
    coupling_label,
    draw_band,
    draw_bins,
    draw_points,
    hide_unused,
    label,
    note,
    plain_text,
    save,
    style,
)
from torchmmc.report.reweighted import Band
from torchmmc.settings import FREE_KEYS
from torchmmc.sweeps.points import Point, grouped, short, varied, with_lists_spread
from torchmmc.sweeps.reweighting import is_number, swept_couplings

_MAPPED = ("m2", "specific_heat", "susceptibility", "m4", "action")  # after the order parameter
_MAPPED_IN_TIME = ("extent", "energy", "susceptibility", "m4")
_FAILED: dict[str, Any] = {"marker": "x", "markersize": 8, "linestyle": "none", "color": "red"}


def sweep_figures(points: list[Point], folder: Path, bands: Sequence[Band] = ()) -> None:
    if "model" in varied(points):
        for (model,), group in grouped(points, ["model"]).items():
            _figures(group, folder, "".join(filter(str.isalnum, str(model))) + "_", bands)
    else:
        _figures(points, folder, "", bands)


def _figures(points: list[Point], folder: Path, prefix: str, bands: Sequence[Band]) -> None:
    points = with_lists_spread(points)
    # A point that was extended, or resumed on another machine, stays on its curve.
    keys = [key for key in varied(points) if key not in FREE_KEYS]
    numeric = [k for k in keys if k.startswith("model.") and sum(_placed(p, k) for p in points) > 1]
    # The most finely swept first; N is an axis only if nothing was swept at one size.
    within = [
        k
        for k in numeric
        if any(len(grouped(own, [k])) > 1 for own in grouped(points, ["model.N"]).values())
    ]
    couplings = list(
        dict.fromkeys([*(key for key in swept_couplings(points) if key in within), *within])
    )
    for axis in (couplings or ["model.N"] * ("model.N" in numeric))[:1]:
        placed = sorted((p for p in points if _placed(p, axis)), key=lambda p: p.keys[axis])
        others = [key for key in keys if key != axis and (couplings or key not in numeric)]
        names = dict.fromkeys(name for point in placed for name in point.values)
        for name in [name for name in names if name not in ("m1", "m3")]:
            save(_curves(placed, name, axis, others, bands), folder, f"{prefix}{name}")
        if any(point.history for point in placed):
            save(_densities(placed, axis, others), folder, f"{prefix}density")
        if any(point.history and point.history.angles for point in placed):
            save(_densities(placed, axis, others, of_angles=True), folder, f"{prefix}angles")
    if len(couplings) > 1:
        x, y = couplings[:2]
        placed = [point for point in points if _placed(point, x) and _placed(point, y)]
        groups = grouped(placed, [key for key in keys if key not in (x, y)])
        planes = [g for g in groups.values() if min(len(grouped(g, [k])) for k in (x, y)) > 1]
        planes = [group for group in planes if _mapped(group)]
        for number, group in enumerate(planes, start=1):
            suffix = f"_{number}" if len(planes) > 1 else ""
            save(_phase_map(group, x, y), folder, f"{prefix}phase_map{suffix}")


def _placed(point: Point, key: str) -> bool:
    return is_number(point.keys.get(key))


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
        handles.append(Line2D([], [], label="warning or unfinished", **WARNED))
    if _failed(points):
        handles.append(Line2D([], [], label="failed", **_FAILED))
    if handles:
        columns = 3 if all(len(str(handle.get_label())) < 12 for handle in handles) else 2
        figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)


def _curves(
    points: list[Point], name: str, axis: str, others: list[str], bands: Sequence[Band]
) -> Figure:
    figure, ((axes,),) = canvas(1, 1, common_caption(points))
    groups = _in_order(points, others)
    figure.set_figheight(3.4 + 0.12 * len(groups))
    handles = []
    for number, group in enumerate(groups):
        curve, look, folders = caption(group[0], others), style(number), {p.folder for p in group}
        own = [
            b.curves[name]
            for b in bands
            if b.key == axis and name in b.curves and b.folders & folders
        ]
        for band in own:
            draw_band(axes, ", ".join(filter(None, [curve, "reweighted"])), *band, **look)
        means, errors = np.array([point.value(name) for point in group]).T
        places = [point.keys[axis] for point in group]
        draw_points(axes, curve, places, means, errors, **look | ({"linestyle": ""} if own else {}))
        handles += [Line2D([], [], label=curve, linewidth=0.9, **look)] if others else []
    doubtful, failed = _doubtful(points), _failed(points)
    marked = [p.keys[axis] for p in doubtful], [p.value(name)[0] for p in doubtful]
    axes.plot(*marked, **WARNED)
    note(axes, "warning or unfinished", x=marked[0], y=marked[1])
    for point in failed:  # they have no value, so they stand on the axis
        axes.plot(
            point.keys[axis], 0, transform=axes.get_xaxis_transform(), clip_on=False, **_FAILED
        )
        axes.update_datalim([(point.keys[axis], 0)], updatey=False)
    axes.autoscale_view()
    axes.set(xlabel=coupling_label(axis, points[0].powers), ylabel=label(name, _in_time(points)))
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
                folded = point.history.oriented and not of_angles
                curve = caption(point, [*others, axis]) + ", folded" * folded
                dashes = "-" if point.mark == "ok" else ":"
                draw_bins(panel, curve, *density, color=colour, linestyle=dashes)
        panel.set_xlabel(_density_axis(group, axis))
        if lacking := [f"{point.keys[axis]:g}" for point in group if not point.history]:
            text = textwrap.fill(f"no draws at {short(axis)} = {', '.join(lacking)}", 45)
            panel.text(0.02, 0.97, text, color="red", va="top", transform=panel.transAxes)
        panel.set(ylabel=r"density $\rho(\lambda)$", title=caption(group[0], others))
        panel.set(**ANGLES if of_angles else {})
    hide_unused(axes, len(groups))
    figure.colorbar(colours, ax=axes, label=coupling_label(axis, points[0].powers))
    if any(point.history and point.mark != "ok" for point in points):
        dotted = Line2D([], [], color="k", linestyle=":", label="warning, unfinished or failed")
        _legend(figure, [], [dotted])
    return figure


def _density_axis(points: list[Point], axis: str) -> str:
    drawn = {point.keys[axis]: point.history.oriented for point in points if point.history}
    if not (folded := [place for place, oriented in drawn.items() if oriented]):
        return r"$\lambda$"
    ends = " to ".join(plain_text(f"{end:g}") for end in sorted({min(folded), max(folded)}))
    return FOLDED + f" at {short(axis)} = {ends}" * (len(folded) < len(drawn))


def _in_time(points: list[Point]) -> bool:
    return any(point.lattice for point in points)


def _mapped(points: list[Point]) -> list[str]:
    """Up to four quantities for a phase map. One that is never known, or constant, is of no use."""
    order = next((point for point in points if point.values), points[0]).order
    names = dict.fromkeys([order, *(_MAPPED_IN_TIME if _in_time(points) else _MAPPED)])
    values = {
        name: {p.value(name)[0] for p in points if math.isfinite(p.value(name)[0])}
        for name in names
    }
    return [name for name in names if len(values[name]) > 1][:4]


def _phase_map(points: list[Point], x: str, y: str) -> Figure:
    rows = math.ceil(len(names := _mapped(points)) / 2)
    figure, axes = canvas(rows, min(len(names), 2), common_caption(points), width=4.5)
    figure.set_figheight(3.5 * rows)
    for panel, name in zip(axes.flat, names, strict=False):
        _draw_map(panel, points, name, x, y)
    hide_unused(axes, len(names))
    _legend(figure, points, [])
    return figure


def _draw_map(axes: Axes, points: list[Point], name: str, x: str, y: str) -> None:
    xs, ys = (sorted({point.keys[key] for point in points}) for key in (x, y))
    grid = np.full((len(ys), len(xs)), np.nan)
    for (at_x, at_y), repeats in grouped(points, [x, y]).items():
        grid[ys.index(at_y), xs.index(at_x)] = np.mean([point.value(name)[0] for point in repeats])
    mesh = axes.pcolormesh(xs, ys, np.ma.masked_invalid(grid), shading="nearest")
    axes.figure.colorbar(mesh, ax=axes, label=label(name, _in_time(points)))
    note(axes, name, x=xs, y=np.array(ys)[:, None], value=grid)
    for marked, look in (
        (_doubtful(points), WARNED | {"color": "0.6"}),
        (_failed(points), _FAILED),
    ):
        axes.plot([p.keys[x] for p in marked], [p.keys[y] for p in marked], **look)
    axes.set(xlabel=coupling_label(x, points[0].powers), ylabel=coupling_label(y, points[0].powers))
