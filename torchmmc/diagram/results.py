"""A diagram as rows: its boundaries at each N, their limits at large N, and its points."""

from typing import Any

import numpy as np

from torchmmc.diagram.chart import Chart, LineKey, along
from torchmmc.diagram.crossings import END_OF_WELL, Crossing
from torchmmc.diagram.points import Ranges, couplings_at

Row = dict[str, Any]

# The power of 1/N by which a boundary at finite N is displaced. A cut splits within a window of
# N^(−2/3), and its criterion is right to that order again. Differences of log Z are of order N²,
# with corrections of order N. A well ends in the double-scaling window of pure gravity.
_POWERS = {"number of cuts": (4 / 3, "N^(4/3)"), END_OF_WELL: (4 / 5, "N^(4/5)")}
_USUAL_POWER = (1.0, "N")
BOUNDARIES = ("first", "continuous", "undecided")


def crossing_rows(charts: dict[int, Chart], ranges: Ranges, orders: tuple[str, ...]) -> list[Row]:
    return [
        _row(chart, ranges, key, crossing, n)
        for n, chart in charts.items()
        for key, crossing in chart.crossings
        if crossing.order in orders
    ]


def ends_of_wells(limits: list[Row]) -> list[Row]:
    return [row for row in limits if row["criterion"] == END_OF_WELL]


def _row(chart: Chart, ranges: Ranges, key: LineKey, crossing: Crossing, n: float) -> Row:
    """The error is that of the coupling `along` which the boundary was crossed."""
    (name, (low, high)), place = list(ranges.items())[key[0]], along(key, crossing.place)
    return {
        **couplings_at(ranges, place),
        "N": n,
        "error": float(crossing.error * (high - low)),
        "along": name,
        "order": crossing.order,
        "criterion": crossing.criterion,
        "phase_below": chart.name(crossing.below, place),
        "phase_above": chart.name(crossing.above, place),
    }


def point_rows(charts: dict[int, Chart], ranges: Ranges) -> list[Row]:
    return [
        {
            **couplings_at(ranges, place),
            "N": n,
            "phase": reading.fault or chart.name(reading.phases[0], place),
            "order_parameter": reading.order[0],
            "order_parameter_error": reading.order[1],
            "metastable": " | ".join(
                chart.name(phase, place) for phase in reading.phases[0 if reading.fault else 1 :]
            ),
            "notes": " | ".join(reading.notes),
        }
        for n, chart in charts.items()
        for place, reading in sorted(chart.readings.items())
    ]


def large_n_rows(boundaries: list[Row], ranges: Ranges) -> list[Row]:
    """Fit each boundary that a line crosses once at each of several N.

    With three or more, the error also covers the fit's χ² and what the smallest N does to it.
    """
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in boundaries:
        fixed = [row[key] for key in ranges if key != row["along"]]
        kind = (row["along"], *fixed, row["order"], row["phase_below"], row["phase_above"])
        groups.setdefault(kind, []).append(row)
    found = []
    for rows in groups.values():
        sizes, key = [row["N"] for row in rows], rows[0]["along"]
        if len(set(sizes)) < max(len(sizes), 2):
            continue
        power, term = _POWERS.get(rows[-1]["criterion"], _USUAL_POWER)
        data = np.array([(row["N"] ** -power, row[key], row["error"]) for row in rows])
        (limit, slope), error, chi2 = _fit(*data.T)
        if len(rows) > 2:
            error *= max(1, np.sqrt(chi2 / (len(rows) - 2)))
            error = np.hypot(error, _fit(*data[1:].T)[0][0] - limit)
        else:  # two points cannot test the power
            error = np.hypot(error, (limit - data[-1, 1]) / 2)
        fit = f"{limit:.6g} {slope:+.3g}/{term} over N = {', '.join(map(str, sizes))}"
        fit += f"; chi^2 = {chi2:.2g}" * (len(rows) > 2)
        found.append(rows[-1] | {key: float(limit), "N": np.inf, "error": float(error), "fit": fit})
    return found


def _fit(x: np.ndarray, y: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, float, float]:
    solver = np.linalg.pinv(np.stack([np.ones_like(x), x], 1) / errors[:, None])
    limit, slope = coefficients = solver @ (y / errors)
    chi2 = np.sum(((limit + slope * x - y) / errors) ** 2)
    return coefficients, float(np.linalg.norm(solver[0])), float(chi2)
