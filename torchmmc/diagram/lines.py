"""The points of a diagram along one line: where the next ones go, and the boundaries among them.

Places run from 0 to 1. All here depends on the readings alone, so a diagram can resume.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from torchmmc.analysis.extrapolation import widening
from torchmmc.data import Array
from torchmmc.diagram.crossings import END_OF_WELL, PEAK, Crossing, merged
from torchmmc.diagram.likeness import JUMP, jump, means_jump, nearest
from torchmmc.diagram.readings import Phase, Reading
from torchmmc.diagram.wells import end_of_well

_CLEAR = 5.0  # a lead in log Z; a sampled phase lasts so long behind a barrier of about 3
_LINEAR = 6.0  # a change of the lead in log Z over which it is taken to be linear
_LIMIT_FACTOR = 4  # limits of metastability and of the valid range are found less finely
_PEAK_SPACING = 1 / 24
_PROMINENCE = 1.25  # the least ratio of a peak to the response on either side of it
_SUSPECTED, _SHOWN = 2, 3  # errors by which it must stand out: to get closer points, and to count
_MOST_POINTS = 15  # in one interval and round


class Gap(NamedTuple):
    """An interval that needs further readings.

    Attributes:
        share: how far into it the boundary is expected.
        enough: so many points, evenly spaced, would close it.
    """

    low: float
    high: float
    share: float
    enough: int

    def places(self, most: int) -> list[float]:
        """Where to read next: evenly around the expected place, or in equal parts of the gap."""
        count = max(min(most, self.enough, _MOST_POINTS), 1)
        shares = self.share + min(self.share, 1 - self.share) * np.linspace(-1, 1, count + 2)[1:-1]
        return [round(float(self.low + (self.high - self.low) * share), 6) for share in shares]


class Line:
    """The readings along one line of a diagram, and the boundaries that they show.

    Attributes:
        wanted: where readings are needed before the crossings are final.
    """

    def __init__(self, readings: dict[float, Reading], tolerance: float) -> None:
        self.readings, self.tolerance = readings, tolerance
        self.wanted: list[Gap] = []
        self.crossings: list[Crossing] = []
        self.places = sorted(x for x, reading in readings.items() if reading.fault != "failed")
        for a, b in itertools.pairwise(self.places):
            self._edges(a, b)
            if readings[a].phases and readings[b].phases:
                self._between(a, b)
                self._limits(a, b)
        even = all(reading.even for reading in readings.values() if reading.phases)
        if not self.wanted:
            self.crossings = merged(self.crossings, even, _LIMIT_FACTOR * tolerance)
            self._peaks()
        self.crossings = merged(self.crossings, even, _LIMIT_FACTOR * tolerance)

    def _ask(self, a: float, b: float, coarseness: float = 1, share: float = 0.5) -> bool:
        """Want places between two, unless they are close enough or points there keep failing."""
        failed = sum(a < x < b for x in self.readings)
        parts = math.ceil((b - a) / (1.01 * coarseness * self.tolerance))
        if parts < 2 or failed > 1:
            return False
        self.wanted.append(Gap(a, b, float(0.7 * share if failed else share), parts - 1))
        return True

    def _add(self, a: float, b: float, order: str, criterion: str, *sides: Phase | None) -> None:
        self.crossings.append(Crossing((a + b) / 2, (b - a) / 2, order, criterion, *sides))

    def _edges(self, a: float, b: float) -> None:
        """Where the action loses its bottom, and where it then loses its well too."""
        ends = self.readings[a], self.readings[b]
        heaviest = [next(iter(reading.phases), None) for reading in ends]
        if ends[0].fault != ends[1].fault:
            if not self._ask(a, b, _LIMIT_FACTOR):
                sides = [None if r.fault else p for r, p in zip(ends, heaviest, strict=True)]
                self._add(a, b, "edge", "unbounded", *sides)
        elif heaviest.count(None) == 1 and not self._ask(a, b):
            self._add(a, b, "limit", END_OF_WELL, *heaviest)
            last, sense = (a, -1) if heaviest[0] else (b, 1)
            inside = {x: self.readings[x].escapes for x in (last, *self._beyond(last, sense))}
            if fitted := end_of_well(inside, (a + b) / 2, (b - a) / 2):
                self.crossings[-1].place, self.crossings[-1].error = fitted

    def _between(self, a: float, b: float) -> None:
        left, right = self.readings[a], self.readings[b]
        below, above = left.phases[0], right.phases[0]
        old, new = nearest(below, right), nearest(above, left)
        if old is not above and new is not below:  # both phases exist at both ends
            self._equal_weights(a, b, old, new)
            return
        swapped = old is not above or new is not below
        jumps = means_jump(left, right)
        by_order = below.cuts == above.cuts and left.sampled and not swapped
        # With no second phase in sight, only a close look tells a jump from a quick change.
        coarseness = 1 / 16 if jumps else _LIMIT_FACTOR if by_order else 1
        if not (jumps or swapped or below.name != above.name) or self._ask(a, b, coarseness):
            return
        if jumps:
            self._add(a, b, "undecided", "jump", below, above)
            self.crossings[-1].error += self._doubt(a, above) + self._doubt(b, below)
            self.crossings[-1].error += max(self._unweighed(a, -1), self._unweighed(b, 1))
        elif below.name != above.name:
            criterion = "order parameter" if below.cuts == above.cuts else "number of cuts"
            self._add(a, b, _without_a_jump(below), criterion, below, above)

    def _equal_weights(self, a: float, b: float, old: Phase, new: Phase) -> None:
        """Place a first-order boundary between a and b.

        `old` is at b what is heaviest at a, and `new` the reverse.
        """
        below, above = self.readings[a].phases[0], self.readings[b].phases[0]
        fall, noise = -new.log_weight - old.log_weight, math.hypot(old.error, new.error)
        share = -new.log_weight / fall if fall else 0.5
        if fall > max(_LINEAR, 4 * noise) and self._ask(a, b, 1 / 8, np.clip(share, 0.1, 0.9)):
            return
        errors = math.hypot(below.error, new.error), math.hypot(above.error, old.error)
        sides = self._leads(a, new, -1), self._leads(b, old, 1)
        # Between close points, the fall of the lead is mostly noise.
        (x, one), (y, other) = (
            next((p for p in s if p[1] > 2 * max(noise, self._noise(p[0]))), s[-1]) for s in sides
        )
        doubt = ((1 - share) * errors[0] + share * errors[1]) * (y - x) / (one + other or 1)
        # Two weights can be equal only where both phases exist.
        place = a + share * (b - a)
        room = max(place - self._end(sides[0], -1)[1], self._end(sides[1], 1)[1] - place)
        error = min(math.hypot(doubt, 0.1 * share * (1 - share) * (b - a)), room)
        first = self._outlasts(sides[0], -1, noise) & self._outlasts(sides[1], 1, noise)
        if below.name != above.name or (first and jump(below, above, self.readings[a].even) > JUMP):
            smooth = _without_a_jump(below), "crossover"
            kind = ("first", "equal weights") if first else smooth
            self.crossings.append(Crossing(place, error, *kind, below, above))

    def _noise(self, place: float) -> float:
        """The error of the heaviest phase's lead over the next."""
        return math.hypot(*(phase.error for phase in self.readings[place].phases[:2]))

    def _beyond(self, place: float, sense: int) -> list[float]:
        return [x for x in self.places[::sense] if sense * (x - place) > 0]

    def _leads(self, start: float, rival: Phase, sense: int) -> list[tuple[float, float]]:
        """The places to one side as far as a phase lasts, with the heaviest one's lead over it."""
        found = [(start, -rival.log_weight)]
        for x in self._beyond(start, sense):
            here, there = self.readings[found[-1][0]], self.readings[x]
            if not there.phases or nearest(nearest(rival, there), here) is not rival:
                break
            rival = nearest(rival, there)
            found.append((x, -rival.log_weight))
        return found

    def _end(self, leads: list[tuple[float, float]], sense: int) -> tuple[float, float]:
        """The two places between which a phase ends. At the line's end they are the same."""
        last = leads[-1][0]
        return last, next(iter(self._beyond(last, sense)), last)

    def _outlasts(self, leads: list[tuple[float, float]], sense: int, noise: float) -> bool:
        """Whether a phase lasts until it has clearly lost. Behind a low barrier it does not."""
        (last, beyond), most = self._end(leads, sense), max(lead for _, lead in leads)
        if not self.readings[last].sampled or most > _CLEAR + noise:
            return True
        if beyond == last:
            return most > noise
        self._ask(min(last, beyond), max(last, beyond))
        return False

    def _doubt(self, place: float, phase: Phase) -> float:
        """Where a phase is lost before a metastable one matches its weight: how far off that is."""
        here = self.readings[place]
        rival = nearest(phase, here)
        for other in sorted(self.places, key=lambda x: abs(x - place))[1:]:
            if rival is not here.phases[0] and len(self.readings[other].phases) > 1:
                change = abs(nearest(rival, self.readings[other]).log_weight - rival.log_weight)
                if change > 1:
                    return abs(other - place) / change * (1 - rival.log_weight)
        return 0.0

    def _unweighed(self, place: float, sense: int) -> float:
        """How far it is to one side until a point knows which of its vacua is the heaviest."""
        places = [place, *self._beyond(place, sense)]
        return abs(next((x for x in places if not self.readings[x].unweighed), places[-1]) - place)

    def _limits(self, a: float, b: float) -> None:
        """Find the limits of metastability.

        A metastable phase ends where it is not the nearest to its own nearest across the way.
        """
        ends = self.readings[a], self.readings[b]
        for here, there in (ends, ends[::-1]):
            for phase in here.phases[1:]:
                alike = (
                    phase.name == here.phases[0].name
                    and jump(phase, here.phases[0], here.even) < JUMP
                )
                ends_here = nearest(nearest(phase, there), here) is not phase
                if ends_here and not alike and not self._ask(a, b, _LIMIT_FACTOR):
                    sides = (phase, None) if here is ends[0] else (None, phase)
                    self._add(a, b, "limit", "metastability", *sides)

    def _peaks(self) -> None:
        """Find the peaks of the susceptibility and the specific heat.

        A peak places the onset of order better, and may be all that a line has to show.
        """
        onsets = [c for c in self.crossings if c.criterion == "order parameter"]
        walls = [c.place for c in self.crossings if c.order != "limit" and c not in onsets]
        for low, high in itertools.pairwise([-1, *sorted(walls), 2]):
            places = [x for x in self.places if low < x < high and self.readings[x].responses]
            own = [c for c in onsets if low < c.place < high]
            if not own and any(self.readings[x].phases[0].cuts > 1 for x in places):
                continue  # a peak may be only a change of filling
            ends = [c.criterion for c in self.crossings if c.place in (low, high)]
            flank = not own and "crossover" in ends
            if len(own) > 1 and own[0].below and own[-1].above:  # noise near one onset
                own = own if own[-1].place - own[0].place > 0.25 else self._as_one(own)
            if len(own) == 1 and places:
                own[0].span = places[0], places[-1]
            # No order sets in on a crossover's flank, so the susceptibility adds nothing there.
            responses = ["specific heat"] if flank else ["susceptibility", "specific heat"]
            for response in responses if len(own) < 2 else ():
                if self._peak(places, response, own, flank):
                    break

    def _as_one(self, onsets: list[Crossing]) -> list[Crossing]:
        first, last = onsets[0], onsets[-1]
        self.crossings = [c for c in self.crossings if not any(c is own for own in onsets)]
        if len(onsets) % 2 == 0:
            return []
        span = first.place - first.error, last.place + last.error
        self._add(*span, first.order, first.criterion, first.below, last.above)
        return self.crossings[-1:]

    def _peak(self, places: list[float], response: str, onset: list[Crossing], flank: bool) -> bool:
        """Add the response's peak, and say whether it has one.

        On the `flank` of a crossover, a peak where both its phases exist is the crossover's own.
        """
        places = [
            x for x in places if np.isfinite(self.readings[x].responses.get(response, np.nan)).all()
        ]
        if len(places) < 3:
            return False
        values, errors = np.array([self.readings[x].responses[response] for x in places]).T
        top = int(values.argmax())
        if flank and len(self.readings[places[top]].phases) > 1:
            return False
        if not _around_the_top(values, errors, _SUSPECTED):
            return False
        factor = _PEAK_SPACING / self.tolerance
        if sum(self._ask(places[k], places[k + 1], factor) for k in (top - 1, top)):
            return True
        if not (near := _around_the_top(values, errors, _SHOWN)):
            return False
        place, error = _summit(np.array(places[near]), values[near], errors[near])
        sides = [self.readings[places[k]].phases[0] for k in (near.start, near.stop - 1)]
        for crossing in onset:
            self.crossings = [other for other in self.crossings if other is not crossing]
            sides = [crossing.below or sides[0], crossing.above or sides[1]]
        kind = _without_a_jump(sides[0]), PEAK + response
        span = places[0], places[-1]
        self.crossings.append(Crossing(place, error, *kind, *sides, span=span))
        return True


def _around_the_top(values: Array, errors: Array, margin: float) -> slice | None:
    """The span between the nearest points on both sides that lie clearly below the highest."""
    top = int(values.argmax())
    ceilings = np.maximum(_PROMINENCE * values, values + margin * np.hypot(errors, errors[top]))
    lower = np.flatnonzero(ceilings < values[top])
    if not (len(lower) and lower[0] < top < lower[-1]):
        return None
    return slice(lower[lower < top][-1], lower[lower > top][0] + 1)


def _without_a_jump(phase: Phase) -> str:
    """The order of a boundary that shows no jump.

    Deconfinement is smooth at any finite N, even where it is of first order in the limit.
    """
    return "continuous" if phase.deconfined is None else "undecided"


def _summit(places: np.ndarray, values: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The top of a parabola through the logarithms, and its spread under their errors and χ²."""
    logs, weights = np.log(values), values**2 / errors
    misfits = (np.polyval(np.polyfit(places, logs, 2, w=weights), places) - logs) * values / errors
    errors = errors * widening(float(misfits @ misfits), len(places) - 3)
    noise = errors / values * np.random.default_rng(0).normal(size=(200, len(values)))
    a, b, _ = np.polyfit(places, (logs + noise).T, 2, w=weights)
    tops = np.where(a < 0, -b / (2 * a), places[(values * (1 + noise)).argmax(1)])
    tops = tops.clip(places[0], places[-1])
    # A peak is seldom a parabola.
    return float(np.median(tops)), math.hypot(tops.std(), np.ptp(places) / 20)
