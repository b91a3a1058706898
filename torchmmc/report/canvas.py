"""What all figures share: size, labels, and saving as PNG and PDF."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchmmc.report.points import Point
from torchmmc.storage.files import replacing

LABELS = {
    "free_energy": "$A/N^2$",
    "action": "$S/N^2$",
    "abs_m1": r"$|\mathrm{tr}\,\Phi|/N$",
    "m2": r"$\mathrm{tr}\,\Phi^2/N$",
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
ANGLES = {"xlabel": r"angle $\alpha$", "ylabel": r"density $\rho(\alpha)$"}


def label(name: str, in_time: bool) -> str:
    """The label of an axis.

    Without a lattice of time, the names of its observables are the user's own.
    """
    return (LABELS | _LABELS_IN_TIME if in_time else LABELS).get(name, name)


def canvas(
    rows: int, columns: int, title: str, width: float = 3.3, **shared: Any
) -> tuple[Figure, Any]:
    """A figure and its axes (rows, columns). It needs no display and no global state."""
    figure = Figure(figsize=(max(width * columns, 6), 2.5 * rows + 0.5), layout="constrained")
    figure.suptitle(title, wrap=True)
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def save(figure: Figure, folder: Path, name: str) -> None:
    for kind in ("png", "pdf"):
        with replacing(folder / f"{name}.{kind}") as file:
            figure.savefig(file, format=kind, dpi=170)


def short(key: str) -> str:
    return key.removeprefix("model.")


def caption(point: Point, keys: Iterable[str]) -> str:
    """A figure's caption, such as `Dirac10, N = 100, g = −3.3`."""
    parts = [
        str(point.keys[key]) if key in ("model", "sampler") else f"{short(key)} = {point.keys[key]}"
        for key in keys
        if key in point.keys
    ]
    return ", ".join(parts).replace("-", "−").replace("$", r"\$")


def common_caption(points: list[Point]) -> str:
    """The model, sampler and start, as far as the points share them."""
    first = points[0].keys
    keys = [key for key in first if key.startswith("model") or key in ("sampler", "init")]
    keys = [key for key in keys if key != "model.spectrum"]
    return caption(points[0], [k for k in keys if all(p.keys.get(k) == first[k] for p in points)])
