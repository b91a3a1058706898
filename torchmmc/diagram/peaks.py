"""The boundaries that lie at peaks, placed again by reweighting the runs around each."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchmmc.analysis import landmarks
from torchmmc.analysis.jackknife import error_of
from torchmmc.diagram.chart import Chart, LineKey, Place, Reader, along
from torchmmc.diagram.crossings import PEAK, Crossing
from torchmmc.errors import InputError, StorageError
from torchmmc.sweeps.ensembles import Ensembles
from torchmmc.sweeps.points import read_point, short, with_lists_spread
from torchmmc.sweeps.reweighting import ensembles, swept_couplings

log = logging.getLogger("torchmmc")

_MOST_ROUNDS, _MOST_POINTS = 3, 2  # of further points where the runs do not overlap, and in each
_AGREEING = 3.0  # errors of the parabola's top, within which the reweighted peak must lie


def reweight_peaks(chart: Chart, read: Reader, folder: Callable[[Place], Path]) -> None:
    """Move each boundary at a peak to where the reweighted response has it, if runs allow that."""
    for key, crossing in chart.crossings:
        if crossing.span:
            _reweight(chart, key, crossing, read, folder)


def _joined(
    chart: Chart, key: LineKey, span: tuple[float, float], folder: Callable[[Place], Path]
) -> tuple[Ensembles, Callable[..., np.ndarray]]:
    """The runs over a span of a line, and the map from their coupling to places on it.

    The runs know the arguments of their action, which may be any function of the diagram's.
    """
    own = {x: r for x, r in sorted(chart.on(key).items()) if span[0] <= x <= span[1] and r.sampled}
    order = next(iter(own.values())).order_name
    points = with_lists_spread([read_point(folder(along(key, x)), order) for x in own])
    if len(swept := swept_couplings(points)) != 1:
        raise InputError("the points differ in more than one argument")
    line = ensembles(points, short(swept[0]), {"N": points[0].keys["model.N"]})
    values = np.array([point.config["model"][line.coupling] for point in points]) / line.unit
    slope, offset = np.polyfit(values, list(own), 1)
    if not np.allclose(slope * values + offset, list(own), 0, 1e-5):
        raise InputError("the action's argument is not linear in the diagram's coupling")
    return line, lambda g: np.asarray(slope * g + offset)


def _reweight(
    chart: Chart, key: LineKey, crossing: Crossing, read: Reader, folder: Callable[[Place], Path]
) -> None:
    assert crossing.span
    for rounds in reversed(range(_MOST_ROUNDS + 1)):
        try:
            line, place = _joined(chart, key, crossing.span, folder)
            if _moved_to_the_peak(crossing, line, place):
                return
        except (InputError, StorageError) as error:
            log.info("diagram: a peak keeps its parabola, since it is not reweighted: %s", error)
            return
        middles = [round(float(place((gap.low + gap.high) / 2)), 6) for gap in line.gaps]
        middles = sorted(middles, key=lambda x: abs(x - crossing.place))[:_MOST_POINTS]
        wanted = {along(key, x): chart.beside(key, x) for x in middles}
        if not (rounds and wanted) or wanted.keys() & chart.readings.keys():
            return
        log.info("diagram: %d more points, so that the runs around a peak overlap", len(wanted))
        chart.readings |= zip(wanted, read(wanted), strict=True)


def _moved_to_the_peak(
    crossing: Crossing, line: Ensembles, place: Callable[..., np.ndarray]
) -> bool:
    for stretch in line.spans:
        name = crossing.criterion.removeprefix(PEAK).replace(" ", "_")
        found = landmarks.peak(curve := line.curve(stretch, name), grid := line.grid(stretch))
        if found and abs(place(found.place[0]) - crossing.place) < _AGREEING * crossing.error:
            places, values = place(found.place), curve(grid)
            crossing.place, crossing.error = float(places[0]), float(error_of(places))
            crossing.curve = place(grid), values[:, 0], error_of(values)
            return True
    return False
