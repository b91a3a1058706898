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
from torchmmc.diagram.points import Ranges, couplings_at
from torchmmc.diagram.readings import Phase
from torchmmc.diagram.results import BOUNDARIES, Row
from torchmmc.report.canvas import label, save, short

_COLOURS = ("#a6cee3", "#fdcf8f", "#b2df8a", "#dcc6e6", "#fbb4b4", "#f5f0a0", "#b3e2d8", "#e5d8bd")
_STYLES: dict[str, dict[str, Any]] = {
    "first": {"color": "k", "linestyle": "-", "label": "first order"},
    "continuous": {"color": "k", "linestyle": "--", "label": "continuous"},
    "undecided": {"color": "k", "linestyle": "-.", "label": "order undecided"},
    "limit": {"color": "0.35", "linestyle": ":", "label": "limit of metastability"},
}
_LARGE_N: dict[str, Any] = {"marker": "*", "color": "crimson", "markersize": 10, "linestyle": ""}
_OTHER_N: dict[str, Any] = {"marker": "|", "color": "0.4", "markersize": 9, "linestyle": ""}
_FAILED: dict[str, Any] = {"marker": "x", "color": "red", "linestyle": ""}
_MOST_DENSITIES = 6


class _Drawing:
    def __init__(self, chart: Chart, ranges: Ranges, axes: Axes) -> None:
        self.chart, self.ranges, self.axes = chart, ranges, axes
        self.colours: dict[str, str] = {}
        self.handles: dict[str, Any] = {}

    def at(self, place: Any) -> list[float]:
        return list(couplings_at(self.ranges, tuple(place)).values())

    def name(self, place: Place) -> str:
        reading = self.chart.readings[place]
        return reading.fault or self.chart.name(reading.phases[0], place)

    def fill(self, name: str) -> dict[str, Any]:
        style: dict[str, Any] = {"facecolor": "0.93", "edgecolor": "0.6", "hatch": "///", "lw": 0}
        if name != "unbounded":
            colour = self.colours.setdefault(name, _COLOURS[len(self.colours) % len(_COLOURS)])
            style = {"color": colour, "lw": 0.5}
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
            if c.order != "limit":
                span = [self.at([c.place + sign * c.error])[0] for sign in (-1, 1)]
                axes.axvspan(*span, color="k", alpha=0.15, lw=0)
        filled = {"marker": "o", "color": "k", "markersize": 3, "linestyle": ""}
        for place, reading in self.chart.readings.items():
            if (mean := reading.order[0]) is not None:
                axes.plot(*self.at(place), mean, **self.mark("mean over all vacua", filled))
            for phase in reading.phases[1:]:
                style = filled | {"fillstyle": "none", "color": "0.35"}
                axes.plot(*self.at(place), phase.order, **self.mark("metastable phase", style))
        name = next(r.order_name for r in self.chart.readings.values() if r.phases)
        axes.set_ylabel(r"$\mathrm{tr}\,\Phi/N$" if name == "m1" else label(name, in_time=True))

    def plane(self) -> None:
        crossings = [(along(key, c.place), key[0], c) for key, c in self.chart.crossings]
        for (x0, x1), (y0, y1) in itertools.product(itertools.pairwise(self.chart.ticks), repeat=2):
            own = [(p, c) for p, _, c in crossings if x0 <= p[0] <= x1 and y0 <= p[1] <= y1]
            self._cell([(x0, y0), (x1, y0), (x1, y1), (x0, y1)], own)
        for place, axis, c in crossings:
            if c.order in BOUNDARIES:
                low, high = list(self.ranges.values())[axis]
                bar: dict[str, Any] = {"xy"[axis] + "err": c.error * (high - low)}
                x, y = self.at(place)
                self.axes.errorbar(x, y, **bar, fmt="ko", markersize=3, lw=1)
        self.axes.plot(*zip(*map(self.at, self.chart.readings), strict=True), ",", color="0.3")
        self.axes.set(ylabel=short(list(self.ranges)[1]), ylim=list(self.ranges.values())[1])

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

    def typical(self, name: str) -> tuple[Place, Phase] | None:
        """The point of a phase that is nearest to the middle of its points on the grid."""
        own = [p for p in self.chart.readings if self.name(p) == name]
        if not own:
            return None
        middle = np.mean([p for p in own if set(p) <= set(self.chart.ticks)] or own, 0)
        place = min(own, key=lambda p: float(np.linalg.norm(p - middle)))
        return place, self.chart.readings[place].phases[0]


def draw(
    charts: dict[int, Chart], ranges: Ranges, rows: list[Row], title: str, folder: Path
) -> None:
    """Draw the diagram, shaded at the largest N. `rows` are the boundaries at all N and large N."""
    n = max(charts)
    figure = Figure(figsize=(7, 7.6 if len(ranges) > 1 else 6.2), layout="constrained")
    parts: Any = figure.subfigures(2, 1, height_ratios=[3.4 if len(ranges) > 1 else 2.5, 1])
    above, below = parts
    axes = above.subplots()
    drawing = _Drawing(charts[n], ranges, axes)
    drawing.plane() if len(ranges) > 1 else drawing.line()
    marks = [([row[key] for key in ranges], row["N"]) for row in rows if row["N"] != n]
    marks += [(drawing.at(p), 0) for p, r in charts[n].readings.items() if r.fault == "failed"]
    for spot, size in marks:
        kind = ("failed point", _FAILED) if not size else ("at a smaller N", _OTHER_N)
        style = drawing.mark(*((r"$N \to \infty$", _LARGE_N) if size == np.inf else kind))
        if len(spot) == 1:  # it stands on the axis
            style = style | {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(*[*spot, 0][:2], **style, zorder=5)
    none = "" if any(row["N"] == n for row in rows) else ": no boundary in this range"
    key, limits = next(iter(ranges.items()))
    axes.set(xlabel=short(key), xlim=limits)
    axes.set_title(f"{title}, N = {n}{none}".replace("-", "−").replace("$", r"\$"), wrap=True)
    handles = sorted(drawing.handles.values(), key=lambda handle: isinstance(handle, Line2D))
    above.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)

    shown = {name: found for name in drawing.colours if (found := drawing.typical(name))}
    variable = r"\lambda" if all(p.deconfined is None for _, p in shown.values()) else r"\alpha"
    panels = below.subplots(1, min(max(len(shown), 1), _MOST_DENSITIES), squeeze=False)[0]
    for panel, (name, (place, phase)) in zip(panels, shown.items(), strict=False):
        panel.stairs(
            *phase.density, fill=True, facecolor=drawing.colours[name], edgecolor="k", lw=0.6
        )
        where = ", ".join(f"{short(k)} = {v:.4g}" for k, v in couplings_at(ranges, place).items())
        title = f"{name}\n{where.replace('-', '−')}"
        crowded = len(panels) > 3
        panel.set_title(title.replace(", ", "\n") if crowded else title, fontsize="small")
        panel.set(xlabel=f"${variable}$", yticks=[])
    panels[0].set_ylabel(rf"$\rho({variable})$")
    save(figure, folder, "diagram")
