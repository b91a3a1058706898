"""The continuum limit of a sweep over the sites of time: a table, `continuum.csv` and a figure."""

import itertools
import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchmmc.analysis.extrapolation import Extrapolation, extrapolate
from torchmmc.analysis.tables import table, with_error
from torchmmc.data import Array
from torchmmc.report.canvas import canvas, caption, common_caption, label, save
from torchmmc.report.points import Point, grouped, varied
from torchmmc.storage.spreadsheet import write_rows

log = logging.getLogger("torchmmc")

_MIXED = (
    "no continuum limit for {} and the runs beside it: their keys are the same, but their actions "
    "are not; report each model's folders apart"
)
_POWERS = {"forward": 2, "three_point": 1}  # of a, in the leading error
_NO_LIMIT = ("free_energy", "action")  # they grow with the number of sites
_FIRST = ("energy", "extent", "polyakov")
_FIELDS = ["observable", "limit", "error", "statistical_error", "power", "terms", "sites"]
_FIELDS += ["chi2", "dof", "notes"]


def continuum(points: list[Point], folder: Path) -> list[str]:
    """The texts to print: one for each set of runs that differ in their lattice's size alone."""
    points = [point for point in points if point.lattice and point.values]
    # A user's model may call the number of sites anything.
    sizes = {
        key
        for key in varied(points)
        if key != "model.N"
        and all(p.keys.get(key) == p.lattice["sites"] for p in points if key in p.keys)
    }
    keys = [key for key in varied(points) if key.startswith("model") and key not in sizes]
    sets: dict[tuple[Any, ...], list[Point]] = {}
    for values, group in grouped(points, keys).items():
        for point in group:
            rest = (value for key, value in point.lattice.items() if key != "sites")
            sets.setdefault((*values, *rest), []).append(point)
    groups = [g for own in sets.values() for g in _by_potential(own) if len(_sites(g)) > 1]
    texts, rows = [_MIXED.format(g[0].folder) for g in groups if _has_two_models(g)], []
    groups = [_without_copies(group) for group in groups if not _has_two_models(group)]
    for number, group in enumerate(groups, start=1):
        own = _limits(group, folder, "continuum" + f"_{number}" * (len(groups) > 1))
        rows += [[*(group[0].keys.get(key) for key in keys), *row.values()] for row in own]
        texts += [_text(group, keys, own)] if own else []
    if rows:
        write_rows(folder / "continuum.csv", [[*keys, *_FIELDS], *rows])
    return texts


def _sites(group: list[Point]) -> set[int]:
    return {point.lattice["sites"] for point in group}


def _alike(one: list[float | None], other: list[float | None]) -> bool:
    """Whether two potentials have the same values, up to another machine's rounding."""
    a, b = (np.array(values, np.float64) for values in (one, other))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)


def _by_potential(points: list[Point]) -> list[list[Point]]:
    """Group the runs by their potentials.

    Runs with the same keys may differ in a function, a global or a matrix that they were given.

    If each lattice has a potential of its own, it is taken to depend on the spacing.
    """
    groups: list[list[Point]] = []
    for point in points:
        if own := next((g for g in groups if _alike(g[0].potential, point.potential)), None):
            own.append(point)
        else:
            groups.append([point])
    known = all(point.potential for point in points)
    return groups if known and any(len(_sites(group)) > 1 for group in groups) else [points]


def _has_two_models(group: list[Point]) -> bool:
    pairs = itertools.combinations(group, 2)
    return any(
        a.lattice == b.lattice and not _alike(a.fingerprint, b.fingerprint) for a, b in pairs
    )


def _without_copies(group: list[Point]) -> list[Point]:
    """The runs without their duplicates.

    Runs of one lattice with the same seed and stream share their draws. The longest counts.
    """
    kept: dict[Any, Point] = {}
    for point in sorted(
        group, key=lambda p: -p.summary.get("draws", 0) * (p.keys.get("run.chains") or 1)
    ):
        origin = point.lattice["sites"], point.keys.get("run.seed"), point.keys.get("run.stream")
        if (first := kept.setdefault(origin, point)) is not point:
            log.info(
                "%s has the random numbers of %s, and is not fitted", point.folder, first.folder
            )
    return list(kept.values())


def _series(group: list[Point], name: str) -> tuple[list[Point], Array]:
    """The points that have it, and (3, points): the power of a, the means and their errors."""
    own = [p for p in group if np.isfinite(p.value(name)).all() and p.value(name)[1] > 0]
    spacings = [1 / (p.lattice["sites"] * p.lattice["temperature"]) for p in own]
    powers = np.array(spacings) ** _POWERS[group[0].lattice["derivative"]]
    return own, np.array([[x, *p.value(name)] for x, p in zip(powers, own, strict=True)]).T


def _limits(group: list[Point], folder: Path, stem: str) -> list[dict[str, Any]]:
    names = {name: 0 for point in group for name in (*_FIRST, *point.values)}
    series = {name: _series(group, name) for name in names if name not in _NO_LIMIT}
    series = {k: (own, data) for k, (own, data) in series.items() if own and np.ptp(data[0])}
    if not series:
        return []
    power, rows = _POWERS[group[0].lattice["derivative"]], []
    figure, axes = canvas(math.ceil(len(series) / 3), 3, common_caption(group), width=3.6)
    for panel, (name, (own, data)) in zip(axes.flat, series.items(), strict=False):
        fit = extrapolate(*data)
        used = sorted(own, key=lambda point: -point.lattice["sites"])[: fit.used]
        sites = " ".join(map(str, sorted(_sites(used))))
        found = name, fit.limit, fit.error, fit.statistical, power, len(fit.coefficients), sites
        tested = fit.chi2, fit.freedoms, _doubts(fit, used)
        rows.append(dict(zip(_FIELDS, (*found, *tested), strict=True)))
        _draw(panel, data, fit)
        panel.set(xlabel="$a^2$" if power == 2 else "$a$", ylabel=label(name, in_time=True))
    for panel in axes.flat[len(series) :]:
        panel.set_visible(False)
    save(figure, folder, stem)
    return rows


def _doubts(fit: Extrapolation, used: list[Point]) -> str:
    found = ["a run has warnings"] * any(point.mark != "ok" for point in used)
    if not all(
        _alike(a.potential, b.potential)
        for a, b in itertools.combinations([p for p in used if p.potential], 2)
    ):
        found.append("the potential differs between the lattices")
    if len(_sites(used)) == 2:
        found.append("two lattices cannot test the fit")
    elif not fit.sound:
        found.append("no fit describes the data; add finer lattices")
    return "; ".join(found)


def _draw(panel: Axes, data: Array, fit: Extrapolation) -> None:
    x, means, errors = data[:, np.argsort(data[0], kind="stable")]
    for own, style in ((slice(fit.used), "full"), (slice(fit.used, None), "none")):
        panel.errorbar(x[own], means[own], errors[own], fmt="C0o", fillstyle=style, markersize=4)
    line = np.linspace(0, x[fit.used - 1], 50)
    panel.plot(line, np.polyval(fit.coefficients[::-1], line), "C0-", linewidth=0.8)
    panel.errorbar(0, fit.limit, fit.error, fmt="C3s", markersize=4, capsize=2)
    panel.set_title(rf"$\chi^2$/dof = {fit.chi2:.1f}/{fit.freedoms}", fontsize="medium")
    panel.locator_params("x", nbins=5)


def _text(group: list[Point], keys: list[str], rows: list[dict[str, Any]]) -> str:
    cells = [
        [
            row["observable"],
            *with_error(row["limit"], row["error"]),
            f"{row['chi2']:.1f}/{row['dof']}",
            str(row["terms"]),
            row["sites"],
            row["notes"],
        ]
        for row in rows
    ]
    where = f" at {caption(group[0], keys)}" if keys else ""
    header = ["observable", "limit", "error", "chi^2/dof", "terms", "sites", ""]
    power = "a^2" if rows[0]["power"] == 2 else "a"
    return f"continuum limit{where}, in powers of {power}:\n{table(header, cells)}"
