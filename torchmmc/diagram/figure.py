"""The figure of a diagram: shaded phases, their boundaries, and a density for each."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from torchmmc.diagram.chart import Chart, Place, along
from torchmmc.diagram.crossings import PEAK
from torchmmc.diagram.points import Ranges, couplings_at
from torchmmc.diagram.readings import Phase
from torchmmc.diagram.results import BOUNDARIES, Row
from torchmmc.report.canvas import (
    ANGLES,
    FOLDED,
    WARNED,
    draw_band,
    draw_bins,
    draw_points,
    label,
    note,
    plain_text,
    save,
)

_COLOURS = ("#a6cee3", "#fdcf8f", "#b2df8a", "#dcc6e6", "#fbb4b4", "#f5f0a0", "#b3e2d8", "#e5d8bd")
_HATCHES = ("", "..", "\\\\", "||", "xx", "--", "oo", "++")  # which tell them apart without colour
_STYLES: dict[str, dict[str, Any]] = {
    "first": {"color": "k", "linestyle": "-", "label": "first order"},
    "continuous": {"color": "k", "linestyle": "--", "label": "continuous"},
    "undecided": {"color": "k", "linestyle": "-.", "label": "order undecided"},
    "limit": {"color": "0.35", "linestyle": ":", "label": "limit of metastability"},
}
_LARGE_N: dict[str, Any] = {"marker": "*", "color": "crimson", "markersize": 10, "linestyle": ""}
_OTHER_N: dict[str, Any] = {"marker": "|", "color": "0.4", "markersize": 9, "linestyle": ""}
_FAILED: dict[str, Any] = {"marker": "x", "color": "red", "linestyle": ""}
_DOT: dict[str, Any] = {"marker": "o", "color": "k", "markersize": 3, "linestyle": ""}
_MOST_DENSITIES = 6


class _Drawing:
    def __init__(self, chart: Chart, ranges: Ranges, axes: Axes) -> None:
        self.chart, self.ranges, self.axes = chart, ranges, axes
        self.fills: dict[str, dict[str, Any]] = {}
        self.handles: dict[str, Any] = {}

    def at(self, place: Any) -> list[float]:
        return list(couplings_at(self.ranges, tuple(place)).values())

    def name(self, place: Place) -> str:
        reading = self.chart.readings[place]
        return reading.fault or self.chart.name(reading.phases[0], place)

    def fill(self, name: str) -> dict[str, Any]:
        style: dict[str, Any] = {"facecolor": "0.93", "edgecolor": "0.6", "hatch": "///", "lw": 0}
        if name != "unbounded":
            number = len(self.fills) % len(_COLOURS)
            style |= {
                "facecolor": _COLOURS[number],
                "hatch": _HATCHES[number],
                "antialiased": False,
            }
            style = self.fills.setdefault(name, style)
        self.handles.setdefault(name, Patch(label=name, **style))
        return style

    def stroke(self, order: str) -> dict[str, Any]:
        self.handles.setdefault(order, Line2D([], [], **_STYLES[order]))
        return _STYLES[order]

    def mark(self, text: str, style: dict[str, Any]) -> dict[str, Any]:
        self.handles.setdefault(text, Line2D([], [], label=text, **style))
        return style

    def region(self, start: Place, end: Place) -> str:
        """The phase between two places on a line of the grid, with no boundary between them."""
        return self.name(self.chart.amid(start, end))

    def line(self) -> None:
        crossings, axes = [crossing for _, crossing in self.chart.crossings], self.axes
        edges = [(0.0,), *((c.place,) for c in crossings if c.order != "limit"), (1.0,)]
        for start, end in itertools.pairwise(edges):
            axes.axvspan(*self.at(start), *self.at(end), **self.fill(self.region(start, end)))
        for c in (crossing for crossing in crossings if crossing.order != "edge"):
            axes.axvline(*self.at([c.place]), **self.stroke(c.order))
            error = c.error * np.ptp(list(self.ranges.values()))
            note(axes, f"{c.order}: {c.criterion}", x=self.at([c.place]), x_error=error)
            if c.order != "limit":
                span = [self.at([c.place + sign * c.error])[0] for sign in (-1, 1)]
                axes.axvspan(*span, color="k", alpha=0.15, lw=0)
        for place, reading in self.chart.readings.items():
            if (mean := reading.order[0]) is not None:
                own = "mean over all vacua", self.at(place)[0], mean, reading.order[1] or np.nan
                draw_points(axes, *own, **self.mark(own[0], _DOT))
                self.warned(place, *own[1:3])
            for phase in reading.phases[1:]:
                style = _DOT | {"fillstyle": "none", "color": "0.35"}
                axes.plot(*self.at(place), phase.order, **self.mark("metastable phase", style))
                note(axes, "metastable phase", x=self.at(place), y=phase.order)
        name = next(r.order_name for r in self.chart.readings.values() if r.phases)
        axes.set_ylabel(label(name, in_time=True))

    def warned(self, place: Place, x: float, y: float) -> None:
        reading = self.chart.readings[place]
        if reading.notes and not reading.fault:
            self.axes.plot(x, y, **self.mark("point with a warning", WARNED | {"markersize": 7}))
            note(self.axes, "point with a warning", x=x, y=y)

    def response(self, axes: Axes, name: str) -> None:
        """Draw a response along the line, with the reweighted curves that placed its peaks."""
        peaks = [c for _, c in self.chart.crossings if c.criterion == PEAK + name]
        readings = self.chart.readings.items()
        known = np.array([(*p, *r.responses[name]) for p, r in readings if name in r.responses]).T
        low, high = next(iter(self.ranges.values()))
        for places, *values in [c.drawn for c in peaks if c.drawn] or [known]:
            draw_points(axes, name, low + places * (high - low), *values, **_DOT)
        for c in peaks:
            axes.axvline(*self.at([c.place]), **_STYLES[c.order])
            if c.curve:
                places, *values = c.curve
                draw_band(axes, "reweighted", low + places * (high - low), *values, color="C0")
        axes.set_ylabel(name)

    def plane(self) -> None:
        crossings = [(along(key, c.place), key[0], c) for key, c in self.chart.crossings]
        for (x0, x1), (y0, y1) in itertools.product(itertools.pairwise(self.chart.ticks), repeat=2):
            own = [(p, c) for p, _, c in crossings if x0 <= p[0] <= x1 and y0 <= p[1] <= y1]
            self._cell([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], own)
        for place, axis, c in crossings:
            if c.order in BOUNDARIES:
                low, high = list(self.ranges.values())[axis]
                errors = [c.error * (high - low) if k == axis else np.nan for k in (0, 1)]
                self.spot(f"{c.order}: {c.criterion}", self.at(place), errors, _DOT)
        for place in self.chart.readings:
            note(self.axes, self.name(place), x=self.at(place)[0], y=self.at(place)[1])
            self.warned(place, *self.at(place))
        self.axes.plot(*zip(*map(self.at, self.chart.readings), strict=True), ",", color="0.3")
        self.axes.set(ylim=list(self.ranges.values())[1])

    def _cell(self, corners: list[Place], crossings: list[tuple[Place, Any]]) -> None:
        centre = np.mean(corners, 0)
        borders = [(p, c) for p, c in crossings if c.order != "limit"]
        rim = sorted({*corners, *(p for p, _ in borders)}, key=lambda p: np.arctan2(*(p - centre)))
        arcs = [
            (start, end, self.region(start, end))
            for start, end in itertools.pairwise([*rim, rim[0]])
        ]
        kinds: dict[frozenset[str], list[Place]] = {}
        for place, _ in borders:
            kinds.setdefault(frozenset(name for *ends, name in arcs if place in ends), []).append(
                place
            )
        # Boundaries that enter and leave go straight through. Otherwise they meet in the middle.
        meeting = any(len(places) != 2 for places in kinds.values())
        hub = np.mean([p for p, _ in borders], 0) if len(borders) > 1 else centre
        for name in dict.fromkeys(name for *_, name in arcs):
            own = [(start, end) for start, end, other in arcs if other == name]
            for shape in [[*ends, hub] for ends in own] if meeting else [itertools.chain(*own)]:
                self.axes.fill(*zip(*map(self.at, shape), strict=True), **self.fill(name))
        for place, c in (border for border in borders if border[1].order != "edge"):
            first, second = (hub, hub) if meeting else next(p for p in kinds.values() if place in p)
            if meeting or place == first:
                ends = self.at(place), self.at(second)
                self.axes.plot(*zip(*ends, strict=True), **self.stroke(c.order))
        limits: dict[str, list[Place]] = {}
        for place, c in crossings:
            if c.order == "limit":
                limits.setdefault((c.below or c.above).name, []).append(place)
        # A limit that only enters ends where the boundaries meet.
        for places in limits.values():
            for pair in [places] if len(places) == 2 else [[place, hub] for place in places]:
                self.axes.plot(*zip(*map(self.at, pair), strict=True), **self.stroke("limit"))

    def spot(
        self, name: str, place: list[float], errors: list[float], style: dict[str, Any]
    ) -> None:
        """Mark a place with its errors. On a line, it stands on the axis."""
        (x, y, *_), (x_error, y_error, *_) = [*place, np.nan], [*errors, np.nan]
        note(self.axes, name, x=x, x_error=x_error, y=y, y_error=y_error)
        if len(place) == 1:
            y, style = 0.02, style | {"transform": self.axes.get_xaxis_transform()}
        self.axes.errorbar(x, y, y_error, x_error, **style, elinewidth=1, zorder=5)

    def typical(self, name: str) -> tuple[Place, Phase] | None:
        """The point of a phase that is nearest to the middle of its points on the grid."""
        own = [p for p in self.chart.readings if self.name(p) == name]
        if not own:
            return None
        middle = np.mean([p for p in own if set(p) <= set(self.chart.ticks)] or own, 0)
        place = min(own, key=lambda p: float(np.linalg.norm(p - middle)))
        return place, self.chart.readings[place].phases[0]


def draw(
    charts: dict[int, Chart],
    ranges: Ranges,
    labels: list[str],
    rows: list[Row],
    title: str,
    folder: Path,
) -> None:
    """Draw the diagram, shaded at the largest N. `rows` are the boundaries at all N and large N."""
    n = max(charts)
    peaks = [c.criterion for _, c in charts[n].crossings if c.criterion.startswith(PEAK)]
    responses = [name.removeprefix(PEAK) for name in dict.fromkeys(peaks) if len(ranges) == 1]
    heights = [5.8 if len(ranges) > 1 else 4.2, *[1.7] * len(responses)]
    figure = Figure(figsize=(7, sum(heights) + 1.8), layout="constrained")
    figure.set_label(f"{title}, N = {n}")
    parts: Any = figure.subfigures(2, 1, height_ratios=[sum(heights), 1.8])
    above, below = parts
    axes, *lower = above.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[
        :, 0
    ]
    drawing = _Drawing(charts[n], ranges, axes)
    drawing.plane() if len(ranges) > 1 else drawing.line()
    for panel, name in zip(lower, responses, strict=True):
        drawing.response(panel, name)
    for row in (row for row in rows if row["N"] != n):
        kind = (r"$N \to \infty$", _LARGE_N) if row["N"] == np.inf else ("at a smaller N", _OTHER_N)
        errors = [row["error"] if key == row["along"] else np.nan for key in ranges]
        drawing.spot(f"N = {row['N']}", [row[key] for key in ranges], errors, drawing.mark(*kind))
    for place in (
        place for place, reading in charts[n].readings.items() if reading.fault == "failed"
    ):
        drawing.spot(
            "failed", drawing.at(place), [np.nan] * 2, drawing.mark("failed point", _FAILED)
        )
    axes.set(xlim=next(iter(ranges.values())), **dict(zip(["ylabel"], labels[1:], strict=False)))
    [axes, *lower][-1].set_xlabel(labels[0])
    handles = sorted(drawing.handles.values(), key=lambda handle: isinstance(handle, Line2D))
    above.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)

    shown = {name: found for name in drawing.fills if (found := drawing.typical(name))}
    of_angles = any(phase.deconfined is not None for _, phase in shown.values())
    panels = below.subplots(1, min(max(len(shown), 1), _MOST_DENSITIES), squeeze=False)[0]
    for panel, (name, (place, phase)) in zip(panels, shown.items(), strict=False):
        colour = drawing.fills[name]["facecolor"]
        draw_bins(panel, name, *phase.density, fill=True, facecolor=colour, edgecolor="k", lw=0.6)
        values = (plain_text(f"{value:.4g}") for value in drawing.at(place))
        title = f"{name}\n" + ", ".join(map("{} = {}".format, labels, values))
        crowded = len(panels) > 3
        panel.set_title(title.replace(", ", "\n") if crowded else title, fontsize="small")
        folded = FOLDED.partition(" to ")[0] if crowded else FOLDED
        variable = ANGLES["xlabel"] if of_angles else folded if phase.folded else r"$\lambda$"
        panel.set(xlabel=variable, yticks=[])
    panels[0].set_ylabel(r"$\rho(\alpha)$" if of_angles else r"$\rho(\lambda)$")
    save(figure, folder, "diagram")
