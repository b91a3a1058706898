"""Where a line of a diagram crosses a boundary, and which crossings are one."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from torchmmc.diagram.likeness import JUMP, jump
from torchmmc.diagram.readings import Phase

END_OF_WELL, PEAK = "end of the well", "peak of the "
_EVIDENCE = ("continuous", "undecided", "first")


@dataclass
class Crossing:
    """A place where a line crosses a boundary.

    `order` is first, continuous, undecided, limit (of metastability) or edge (of stability).

    A limit has the metastable phase on the side where it exists, and None on the other.

    One that reweighting may place better has the `span` between its neighbours. It then gets the
    `curve` of its response, and what each run has `drawn` of that: places, values and errors.
    """

    place: float
    error: float
    order: str
    criterion: str
    below: Phase | None
    above: Phase | None
    span: tuple[float, float] | None = field(default=None, kw_only=True)
    curve: Any = field(default=None, kw_only=True)
    drawn: Any = field(default=None, kw_only=True)


def merged(crossings: list[Crossing], even: bool, reach: float) -> list[Crossing]:
    """Merge crossings within each other's errors. Those that lead back to the start cancel.

    So do the limits of one phase that are within `reach`.
    """
    limits = [c for c in crossings if c.criterion == "metastability"]
    found = [c for c in crossings if c.order not in _EVIDENCE and c.criterion != "metastability"]
    for name in dict.fromkeys(map(_metastable, limits)):
        for group in _groups([c for c in limits if _metastable(c) == name], reach):
            lost, born = [c for c in group if c.below], [c for c in group if c.above]
            if len(lost) != len(born):  # else it has only flickered
                first, last, kind = group[0], group[-1], max(lost, born, key=len)[0]
                span = (first.place + last.place) / 2, (last.place - first.place) / 2 + first.error
                found.append(replace(kind, place=span[0], error=span[1]))
    for group in _groups([c for c in crossings if c.order in _EVIDENCE]):
        below, above = group[0].below, group[-1].above
        assert below and above
        if len(group) == 1 or below.name != above.name or jump(below, above, even) > JUMP:
            best = max(group, key=lambda c: (_EVIDENCE.index(c.order), -c.error))
            ends = [c.place for c in group if c.order == best.order]
            error = math.hypot(best.error, (ends[-1] - ends[0]) / 2)
            place = (ends[0] + ends[-1]) / 2
            found.append(replace(best, place=place, error=error, below=below, above=above))
    return sorted(found, key=lambda crossing: crossing.place)


def _metastable(limit: Crossing) -> str:
    return "".join(phase.name for phase in (limit.below, limit.above) if phase)


def _groups(crossings: list[Crossing], reach: float = 0) -> list[list[Crossing]]:
    groups: list[list[Crossing]] = []
    for c in sorted(crossings, key=lambda crossing: crossing.place):
        last = groups[-1] if groups else []
        if any(c.place - o.place <= 1.01 * max(c.error + o.error, reach) for o in last):
            groups[-1].append(c)
        else:
            groups.append([c])
    return groups
