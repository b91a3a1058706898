"""The report on a run or a sweep."""

from pathlib import Path

from torchmmc.analysis.tables import summary_text
from torchmmc.checks import choice
from torchmmc.errors import StorageError
from torchmmc.report import histories, tables
from torchmmc.report.continuum import continuum
from torchmmc.report.curves import sweep_figures
from torchmmc.report.points import Point, read_point, run_folders
from torchmmc.storage import layout
from torchmmc.storage.files import writing


def report(root: Path, order: str | None = None) -> str:
    """Write the CSV and the figures to `root/report`, and return the text to print."""
    single = (root / layout.RECORD).exists()
    folders = [root] if single else run_folders(root)
    if not folders:
        raise StorageError(f"{root} holds no run and no sweep")
    points = [read_point(folder, order) for folder in folders]
    if single and not points[0].config:
        raise StorageError(points[0].summary["error"])
    names = {name: 0 for point in points for name in point.summary.get("observables", {})}
    if names and order is not None:
        choice("order_parameter", order, names)

    folder = root / "report"
    with writing(folder):
        folder.mkdir(exist_ok=True)
    tables.write_csv(points, root, folder / "results.csv")
    if single:
        histories.run_figure(points[0], folder)
        parts = [summary_text(points[0].summary), tables.derived_text(points[0])]
    else:
        sweep_figures([point for point in points if point.config], folder)
        parts = [tables.sweep_text(points, root), *continuum(points, folder)]
        parts += _experiment(points, folder)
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
