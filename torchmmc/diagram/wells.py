"""The end of a sampled well: where the rate of escapes from it reaches the most that a well has."""

import math

from torchmmc.vacua.escapes import MOST_RATE

_CLEARLY_LOWER = 3.0  # a factor on that rate


def end_of_well(
    rates: dict[float, tuple[float, float] | None], middle: float, half: float
) -> tuple[float, float] | None:
    """The place and its error, from the rates inside, with the last point that has a well first.

    That point and the first without a well lie within `half` of the `middle`. The log of the rate
    is taken as linear. Neighbours share their random numbers, so averaging them would gain little.
    """
    (last, near), *others = rates.items()
    if not near:
        return None
    known = [(x, rate) for x, rate in others if rate]
    lower = (pair for pair in known if _CLEARLY_LOWER * sum(pair[1]) < MOST_RATE)
    far, (rate, error) = next(lower, known[-1] if known else (last, near))
    rise = math.log(MOST_RATE / (rate + error))  # at least so much, so the slope is not overrated
    width = abs(far - middle) / rise if rise > 0 else 1.0  # over which the rate grows e-fold
    way = width * math.log(MOST_RATE / max(near[0], near[1]))
    place = last + math.copysign(min(way, 2 * half), middle - last)
    return place, math.hypot(width * near[1] / max(near), half)
