"""Figures of single runs against time, in the paper's style."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from torchmmc.report.canvas import (
    ANGLES,
    FOLDED,
    LABELS,
    canvas,
    caption,
    common_caption,
    draw_bins,
    label,
    note,
    save,
)
from torchmmc.sweeps.history import History
from torchmmc.sweeps.points import Point, grouped, varied

_EARLY = 100


def draw_eigenvalues(axes: Axes, history: History, first: float = 0, last: float = np.inf) -> None:
    shown = (history.steps >= first) & (history.steps <= last)
    values = history.eigenvalues[0, shown]
    steps = np.repeat(history.steps[shown], values.shape[1])
    note(axes, "eigenvalues", x=steps, y=values.ravel())
    size = 1.0 if shown.sum() > 2 * _EARLY else 2.0
    axes.plot(steps, values.ravel(), ".", markersize=size, markeredgewidth=0, rasterized=True)
    axes.set(xlabel="step", ylabel=r"eigenvalues $\lambda$")
    _mark_warmup(axes, history)


def draw_free_energy(axes: Axes, history: History) -> None:
    axes.plot(history.steps, history.free_energy[:8].T, linewidth=0.8)
    for number, values in enumerate(history.free_energy[:8]):
        note(axes, f"chain {number}", x=history.steps, y=values)
    axes.set(xlabel="step", ylabel=LABELS["free_energy"])
    axes.ticklabel_format(axis="y", useOffset=False)
    # The first steps from a degenerate start lie far above all that is worth seeing.
    later = history.free_energy[:8, len(history.steps) // 30 :]
    later = later[np.isfinite(later)]
    if later.size and np.ptp(later) > 0:
        axes.set_ylim(later.min() - 0.2 * np.ptp(later), later.max() + 0.8 * np.ptp(later))
    _mark_warmup(axes, history)


def draw_density(axes: Axes, history: History) -> None:
    draw_bins(axes, "density", *history.density, fill=True)
    axes.set(xlabel=density_axis(history), ylabel=r"density $\rho(\lambda)$")


def density_axis(history: History) -> str:
    return FOLDED if history.oriented else r"$\lambda$"


def _mark_warmup(axes: Axes, history: History) -> None:
    first, last = axes.get_xlim()
    if first < history.warmup < last and history.warmup:
        axes.axvline(history.warmup, color="0.4", linestyle=":", linewidth=1)


def _draw_four(axes: list[Axes], history: History) -> None:
    draw_eigenvalues(axes[0], history)
    draw_free_energy(axes[1], history)
    draw_eigenvalues(axes[2], history, last=_EARLY)
    draw_density(axes[3], history)


def run_figure(point: Point, folder: Path) -> None:
    if point.history:
        figure, axes = canvas(2, 2, common_caption([point]), width=4.5)
        _draw_four(list(axes.flat), point.history)
        if not point.summary["draws"]:
            axes[1, 1].set_title("warm-up: no draws are kept yet", fontsize="medium")
        save(figure, folder, "history")
    if point.history and point.history.histograms:
        figure, (axes,) = canvas(1, len(point.history.histograms), common_caption([point]), 4)
        for panel, (name, found) in zip(axes, point.history.histograms.items(), strict=True):
            draw_bins(panel, name, found["density"], found["edges"], found["error"], fill=True)
            panel.set(xlabel=label(name, bool(point.lattice)), ylabel="probability density")
        save(figure, folder, "histograms")
    if point.history and point.history.angles:
        figure, ((panel,),) = canvas(1, 1, common_caption([point]))
        figure.set_figheight(4)
        draw_bins(panel, "density", *point.history.angles, fill=True)
        panel.set(**ANGLES)
        save(figure, folder, "angles")


def panels(points: list[Point], folder: Path) -> None:
    """For each sampler and size, a column for each coupling: histories, A, first steps, density."""
    for (sampler, n), group in grouped(points, ["sampler", "model.N"]).items():
        figure, axes = canvas(4, len(group), common_caption(group))
        for column, point in zip(axes.T, group, strict=True):
            assert point.history
            _draw_four(list(column), point.history)
            column[0].set_title(caption(point, varied(group)))
        save(figure, folder, f"panels_{sampler}_N{n}")


def appendix(points: list[Point], folder: Path) -> None:
    """For each model, a row for each sampler: histories, A and density."""
    for (model,), group in grouped(points, ["model"]).items():
        figure, axes = canvas(len(group), 3, common_caption(group), width=3.8)
        for row, point in zip(axes, group, strict=True):
            assert point.history
            for draw, panel in zip(
                (draw_eigenvalues, draw_free_energy, draw_density), row, strict=True
            ):
                draw(panel, point.history)
            mean = point.value("free_energy")[0]
            row[1].set_title(f"{point.keys['sampler']}: $A/N^2 = {mean:.3f}$")
        save(figure, folder, f"appendix_{model}")


def restart(points: list[Point], folder: Path) -> None:
    """Draw the chains end to end, which shows one chain that is reset to its start."""
    figure, axes = canvas(2, len(points), common_caption(points), width=4.5, sharey="row")
    for column, point in zip(axes.T, points, strict=True):
        history = point.history
        assert history
        chains, _, n = history.eigenvalues.shape
        steps = history.steps + history.steps[-1] * np.arange(chains)[:, None]
        joined = replace(
            history,
            steps=steps.ravel(),
            eigenvalues=history.eigenvalues.reshape(1, -1, n),
            warmup=0,
        )
        draw_eigenvalues(column[0], joined)
        column[0].set_title(
            f"{caption(point, varied(points))}, reset every {history.steps[-1]} steps"
        )
        column[1].plot(steps.T, history.free_energy.T, color="C0", linewidth=0.8)
        note(column[1], caption(point, varied(points)), x=steps, y=history.free_energy)
        column[1].set(xlabel="step", ylabel=LABELS["free_energy"])
    ends = np.concatenate([p.history.free_energy[:, -1] for p in points if p.history])
    margin = max(float(np.ptp(ends)), 0.01)
    axes[1, 0].set_ylim(ends.min() - 0.2 * margin, ends.max() + 2 * margin)
    save(figure, folder, "restart")
