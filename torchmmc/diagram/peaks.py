"""The continuous boundaries of a sampled diagram, placed again by reweighting its runs."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchmmc.analysis import landmarks
from torchmmc.analysis.jackknife import error_of
from torchmmc.data import Array
from torchmmc.diagram.chart import Chart, LineKey, Place, Reader, along
from torchmmc.diagram.crossings import PEAK, Crossing
from torchmmc.errors import InputError, StorageError
from torchmmc.sweeps.ensembles import Ensembles
from torchmmc.sweeps.points import add_derived, read_point, short, with_lists_spread
from torchmmc.sweeps.reweighting import ensembles, swept_couplings

log = logging.getLogger("torchmmc")

Folders = Callable[[Place], Path]
Places = Callable[..., Array]  # on a line, from the coupling of its runs

_MOST_ROUNDS, _MOST_POINTS = 3, 2  # of further points where the runs do not overlap, and in each
_AGREEING, _NEAR = (
    3.0,
    0.15,
)  # errors, or a share of the line: how far the peak may be from a boundary


def reweight_peaks(chart: Chart, read: Reader, folder: Folders) -> None:
    """Move each boundary that has a `span` to the peak of its reweighted response, if any."""
    for key, crossing in chart.crossings:
        if crossing.span:
            _reweight(chart, key, crossing, read, folder)


def _reweight(
    chart: Chart, key: LineKey, crossing: Crossing, read: Reader, folder: Folders
) -> None:
    reach = max(_AGREEING * crossing.error, _NEAR)
    for rounds in reversed(range(_MOST_ROUNDS + 1)):
        try:
            line, place = _joined(chart, key, crossing, folder)
            if _moved_to_the_peak(crossing, reach, line, place):
                return
        except (InputError, StorageError) as error:
            log.info("diagram: a boundary is not reweighted: %s", error)
            return
        middles = [round(float(place((gap.low + gap.high) / 2)), 6) for gap in line.gaps]
        near = sorted((abs(x - crossing.place), x) for x in middles)[:_MOST_POINTS]
        wanted = {along(key, x): chart.beside(key, x) for distance, x in near if distance < reach}
        if not (rounds and wanted) or wanted.keys() & chart.readings.keys():
            return
        log.info("diagram: %d more points, so that the runs around a peak overlap", len(wanted))
        chart.readings |= zip(wanted, read(wanted), strict=True)


def _joined(
    chart: Chart, key: LineKey, crossing: Crossing, folder: Folders
) -> tuple[Ensembles, Places]:
    """The runs over a crossing's span.

    They know the arguments of their action, which may be any function of the diagram's couplings.
    """
    assert crossing.span
    (low, high), readings = crossing.span, sorted(chart.on(key).items())
    own = {x: r for x, r in readings if low <= x <= high and r.sampled and not r.fault}
    points = [read_point(folder(along(key, x)), reading.order_name) for x, reading in own.items()]
    if len(swept := swept_couplings(points := with_lists_spread(points))) != 1:
        raise InputError("its points do not differ in just one argument of the action")
    line = ensembles(points, short(swept[0]), {"N": points[0].keys["model.N"]})
    values = np.array([point.config["model"][line.coupling] for point in points]) / line.unit
    slope, offset = np.polyfit(values, list(own), 1)
    if not np.allclose(slope * values + offset, list(own), 0, 1e-5):
        raise InputError("the action's argument is not linear in the diagram's coupling")
    return line, lambda g: np.asarray(slope * g + offset)


def _moved_to_the_peak(crossing: Crossing, reach: float, line: Ensembles, place: Places) -> bool:
    criterion = (
        crossing.criterion if crossing.criterion.startswith(PEAK) else PEAK + "susceptibility"
    )
    name = criterion.removeprefix(PEAK).replace(" ", "_")
    for stretch in line.spans:
        found = landmarks.peak(curve := line.curve(stretch, name), grid := line.grid(stretch))
        if found and abs(place(found.place[0]) - crossing.place) < reach:
            places, values = place(found.place), curve(grid)
            crossing.place, crossing.error = float(places[0]), float(error_of(places))
            for point in line.points:
                add_derived(point, [name])
            drawn = np.array([point.value(name) for point in line.points]).T
            crossing.criterion, crossing.drawn = criterion, (place(line.couplings), *drawn)
            crossing.curve = place(grid), values[:, 0], error_of(values)
            return True
    return False
