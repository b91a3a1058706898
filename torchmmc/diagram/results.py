"""A diagram as rows: its boundaries at each N, their limits at large N, and its points."""

import itertools
from fractions import Fraction
from typing import Any

import numpy as np

from torchmmc.analysis.extrapolation import Extrapolation, extrapolate
from torchmmc.diagram.chart import Chart, LineKey, along
from torchmmc.diagram.crossings import END_OF_WELL, Crossing
from torchmmc.diagram.points import Ranges, couplings_at

Row = dict[str, Any]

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
    """One crossing as a row of a table.

    The error is that of the coupling `along` which the boundary was crossed.
    """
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
        "power": _power(crossing),
    }


def _power(crossing: Crossing) -> float:
    """The power of 1/N by which a crossing at finite N is displaced.

    A cut splits within a window of N^(−2/3), and its criterion is right to that order again. A well
    ends in the double-scaling window of pure gravity. Elsewhere two weights are equal, and log Z
    has corrections of relative order 1/N. So it is for a cut that is born with one eigenvalue.
    """
    if crossing.criterion == "number of cuts" and crossing.below and crossing.above:
        poorer, richer = sorted((crossing.below, crossing.above), key=lambda phase: phase.cuts)
        return 1.0 if richer.has_a_new_cut(poorer) else 4 / 3
    return 4 / 5 if crossing.criterion == END_OF_WELL else 1.0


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
    """Fit each boundary that a line crosses once at each of several N."""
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
        power = rows[-1]["power"]
        x, y, errors = np.array([(1 / row["N"], row[key], row["error"]) for row in rows]).T
        # Only the end of a well has a universal power. The others depend on the criterion.
        known = rows[-1]["criterion"] == END_OF_WELL
        fit = extrapolate(x[:, None], y, errors, [(power, 0)], power_is_known=known)
        limit = {key: fit.limit, "N": np.inf, "error": fit.error}
        found.append(rows[-1] | limit | {"fit": _described(fit, sizes)})
    return found


def _described(fit: Extrapolation, sizes: list[int]) -> str:
    powers = [Fraction(power).limit_denominator(9) for power, _ in fit.terms]
    terms = [
        f"{coefficient:+.3g}/N" + f"^({own})" * (own != 1)
        for coefficient, own in zip(fit.coefficients[1:], powers, strict=True)
    ]
    used = ", ".join(map(str, itertools.compress(sizes, fit.used)))
    text = f"{fit.limit:.6g} {' '.join(terms)} over N = {used}"
    return text + f"; chi^2 = {fit.chi2:.2g}" * bool(fit.freedoms)
