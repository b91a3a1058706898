"""The report on a run or a sweep."""

from collections.abc import Mapping
from pathlib import Path

from torchmmc.analysis.tables import summary_text
from torchmmc.errors import InputError, StorageError
from torchmmc.report import histories, tables
from torchmmc.report.curves import sweep_figures
from torchmmc.report.limits import continuum, large_n
from torchmmc.report.reweighted import reweighting
from torchmmc.storage import layout
from torchmmc.storage.files import writing
from torchmmc.storage.spreadsheet import write_table
from torchmmc.sweeps.points import Point, add_derived, add_history
from torchmmc.sweeps.sweep import load_sweep


def report(
    root: Path,
    order: str | None = None,
    collapsed: str | None = None,
    powers: Mapping[str, float] | None = None,
) -> str:
    """Write the tables and the figures to `root/report`, and return the text to print."""
    single, sweep = (
        (root / layout.RECORD).exists(),
        load_sweep(root, order_parameter=order, powers=powers),
    )
    points = sweep._points
    if single and not points[0].config:
        raise StorageError(points[0].summary["error"])
    if single and collapsed:
        raise InputError("a collapse needs a sweep with several sizes")
    for point in points:
        add_history(point, with_histograms=single)
        add_derived(point)

    folder = root / "report"
    with writing(folder):
        folder.mkdir(exist_ok=True)
    write_table(folder / "results.csv", sweep.table())
    if single:
        histories.run_figure(points[0], folder)
        parts = [summary_text(points[0].summary), tables.derived_text(points[0])]
    else:
        found = reweighting(points, folder, collapsed)
        sweep_figures([point for point in points if point.config], folder, found.bands)
        parts = [tables.sweep_text(points, root), *continuum(points, folder)]
        parts += [
            *large_n(points, folder, found.limits),
            *found.texts,
            *_experiment(points, folder),
        ]
    return "\n\n".join([*parts, f"results.csv and the figures are in {folder}"])


def _experiment(points: list[Point], folder: Path) -> list[str]:
    """Draw what the runs' `experiment.figures` ask for."""
    texts = []
    for name in ("table", "panels", "appendix", "restart", "barrier"):
        asking = [point for point in points if point.history and name in point.figures]
        if not asking:
            continue
        if name == "table":
            texts.append(tables.comparison_text(asking))
        elif name == "barrier":
            from torchmmc.report.barrier import barrier  # the only one that needs torch

            texts.append(barrier(asking, folder))
        else:
            getattr(histories, name)(asking, folder)
    return texts
