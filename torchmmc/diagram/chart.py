"""A diagram at one N: a coarse grid, and further points on its lines where the boundaries are."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from torchmmc.diagram.crossings import Crossing
from torchmmc.diagram.lines import Gap, Line
from torchmmc.diagram.readings import Phase, Reading

log = logging.getLogger("torchmmc")

Place = tuple[float, ...]  # each coordinate from 0 to 1
# It reads places, each with the places beside it that are known.
Reader = Callable[[dict[Place, list[Place]]], list[Reading]]
LineKey = tuple[int, Place]  # its axis, and the place at which it starts

# By whether points are sampled, and by the number of axes: the grid's cells and the tolerance.
_GRIDS = {
    (False, 1): (16, 1 / 4096),
    (False, 2): (8, 1 / 256),
    (True, 1): (6, 1 / 96),
    (True, 2): (4, 1 / 32),
}
_MOST_ROUNDS, _SPARSE = 30, 4


@dataclass
class Chart:
    """The points of a diagram at one N, of which `workers` are read at the same time."""

    axes: int
    sampled: bool
    workers: int = 1
    readings: dict[Place, Reading] = field(default_factory=dict)
    crossings: list[tuple[LineKey, Crossing]] = field(default_factory=list)

    @property
    def ticks(self) -> list[float]:
        return list(np.linspace(0, 1, _GRIDS[self.sampled, self.axes][0] + 1).round(6).tolist())

    @property
    def lines(self) -> list[LineKey]:
        if self.axes == 1:
            return [(0, (0.0,))]
        return [(axis, (t, 0.0) if axis else (0.0, t)) for axis in (0, 1) for t in self.ticks]

    def on(self, key: LineKey) -> dict[float, Reading]:
        axis = key[0]
        return {p[axis]: r for p, r in self.readings.items() if along(key, p[axis]) == p}

    def _grid(self, read: Reader) -> dict[Place, list[Place]]:
        """The grid's points that are still wanted. Every fourth passes its minima on."""
        grid = dict.fromkeys(along(key, tick) for key in self.lines for tick in self.ticks)
        ticks = [] if self.sampled else self.ticks[::_SPARSE]
        first: dict[Place, list[Place]] = {p: [] for p in grid if set(p) <= set(ticks)}
        self.readings |= zip(first, read(first), strict=True)
        reach = self.ticks[_SPARSE] - 1e-5
        return {
            place: [near for near in first if np.abs(np.subtract(near, place)).max() < reach]
            for place in grid
            if place not in first
        }

    def survey(self, read: Reader) -> None:
        wanted = self._grid(read)
        for _ in range(_MOST_ROUNDS):
            log.info("diagram: %d points read, %d more to go", len(self.readings), len(wanted))
            self.readings |= zip(wanted, read(wanted), strict=True)
            if not (wanted := self._refine()):
                return
        log.warning("the diagram gave up refining some intervals, and may lack a boundary there")

    def beside(self, key: LineKey, x: float) -> list[Place]:
        """The nearest points with a phase on either side of a place on a line."""
        known = sorted(place for place, reading in self.on(key).items() if reading.phases)
        near = [k for k in known if k < x][-1:] + [k for k in known if k > x][:1]
        return [along(key, k) for k in near]

    def _refine(self) -> dict[Place, list[Place]]:
        """Find the crossings so far, and share the workers out among the intervals still open."""
        lines = {key: Line(self.on(key), _GRIDS[self.sampled, self.axes][1]) for key in self.lines}
        self.crossings = [(key, each) for key, line in lines.items() for each in line.crossings]
        gaps = dict[tuple[LineKey, float, float], Gap]()
        for key, line in lines.items():
            for gap in sorted(line.wanted, key=lambda gap: gap.enough):
                gaps[key, gap.low, gap.share] = gap
        wanted = {}
        for (key, *_), gap in gaps.items():
            for x in gap.places(self.workers // len(gaps)):
                wanted[along(key, x)] = self.beside(key, x)
        return {place: near for place, near in wanted.items() if place not in self.readings}

    def amid(self, start: Place, end: Place) -> Place:
        """The point nearest to the middle of the boundaries before and after two places on a line.

        Close to a boundary at a peak, a point may still have the name of the other side.
        """
        axis = int(np.abs(np.subtract(start, end)).argmax())
        key, x = (axis, along((axis, start), 0.0)), (start[axis] + end[axis]) / 2
        ends = [c.place for own, c in self.crossings if own == key and c.order != "limit"]
        low = max((place for place in ends if place < x), default=0.0)
        high = min((place for place in ends if place > x), default=1.0)
        known = [p for p, reading in self.readings.items() if reading.fault != "failed"]
        inside = [p for p in known if along(key, p[axis]) == p and low <= p[axis] <= high]
        middle = np.array(along(key, (low + high) / 2))
        return min(inside or known, key=lambda p: float(np.linalg.norm(p - middle)))

    def name(self, phase: Phase | None, place: Place) -> str:
        """A phase's name. Two that look alike across a boundary are told apart by their size."""
        if phase is None:
            return ""
        twins = [
            (along(key, c.place), c.below, c.above)
            for key, c in self.crossings
            if c.order == "first"
            and c.below
            and c.above
            and c.below.name == c.above.name == phase.name
        ]
        if not twins:
            return phase.name
        _, one, other = min(twins, key=lambda twin: np.linalg.norm(np.subtract(twin[0], place)))
        widths = [float(np.std(each.spectrum)) for each in (phase, one, other)]
        return f"{phase.name}, {'wide' if widths[0] ** 2 > widths[1] * widths[2] else 'narrow'}"


def along(key: LineKey, x: float) -> Place:
    axis, start = key
    return (*start[:axis], x, *start[axis + 1 :])
