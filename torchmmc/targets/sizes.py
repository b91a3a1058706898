"""Couplings that are out of range, told by the size that they give the matrices."""

import contextlib
import math

from torch import Tensor

from torchmmc.errors import InputError
from torchmmc.targets.target import Target

SEARCHED = 1e6  # scouts start at sizes from its inverse to this
_WORKABLE = 1e18  # the square of a larger size is out of range in single precision
_LARGEST_ACTION = 1e100  # at test matrices of order one
_DEEPEST = 1e15  # beyond, the rounding of S is above 0.1
_DECADES = [*range(1, 20), *range(20, 151, 10), 152]
_UNITS = "check the couplings, or write the model in other units"


def require_workable_size(target: Target, scouted: bool) -> None:
    """Refuse what would take minutes and end in nonsense. `scouted` narrows the range."""
    name, static = target.formula.full_name, target.parent
    probe = static.space.physical(static.finite_probes[2:])
    if _LARGEST_ACTION < abs(value := _action(static, probe)) < math.inf:
        raise InputError(f"the action of {name} is {value:.0e} at usual matrices; {_UNITS}")
    if not (rests := [rest for sign in (1, -1) if (rest := _rest(static, sign * probe))]):
        return
    size, depth = min(rests, key=lambda rest: abs(math.log(rest[0])))[0], min(s for _, s in rests)
    if depth < -_DEEPEST:
        raise InputError(
            f"the action of {name} falls to {depth:.0e}, where its rounding is larger than its "
            f"fluctuations; {_UNITS}"
        )
    target.formula.check_size(size)
    if not 1 / (limit := SEARCHED if scouted else _WORKABLE) <= size <= limit:
        raise InputError(
            f"the matrices of {name} have a size of about {size:.0e}, outside the range from "
            f"{1 / limit:.0e} to {limit:.0e} that {'the search' if scouted else 'a run'} covers; "
            + _UNITS
        )


def _action(target: Target, phi: Tensor) -> float:
    with contextlib.suppress(Exception):  # far from where it is meant for, it may refuse
        function, argument = target.formula.written(phi)
        return float(function(argument).real)
    return math.nan


def _rest(target: Target, probe: Tensor) -> tuple[float, float] | None:
    """The size and S at the likeliest multiple of the probe, to a decade. None if S never rises."""
    freedoms, size = probe.numel(), float(probe.abs().square().sum(-1).mean().sqrt())

    def cost(decade: float) -> float:
        return _action(target, 10.0**decade * probe) - freedoms * math.log(10) * decade

    best, least = 0, cost(0)
    if not math.isfinite(least):
        return None
    sense = -1 if cost(-1) < least else 1
    for decade in (sense * k for k in _DECADES):
        if (value := cost(decade)) < least and math.isfinite(value):
            best, least = decade, value
            continue
        # A wall, an overflow or mere rounding says nothing about the couplings.
        if best and not (
            math.isfinite(value) and math.isclose(value, cost(decade + 1e-9), rel_tol=1e-3)
        ):
            return None
        return size * 10.0**best, _action(target, 10.0**best * probe)
    return None
