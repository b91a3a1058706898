"""Whether the virial theorem holds where the chains are.

It takes the slope of V(sX) in s from autograd, which misses a wall, a step and a detached term, and
is NaN under a masked root. So the slope is compared with the values of V, over the range of sizes
that the chains explore.
"""

import math

import torch
from torch import Tensor

from torchmmc.hermitian import dot, per_chain
from torchmmc.spaces.terms import Terms

_LEVELS, _PARTS = 4, 4
_WIDEST = 0.25
_TOLERANCE, _ROUNDING = 1e-4, 1e-13  # of the slope, and of the value


def slope_is_complete(terms: Terms, x: Tensor) -> Tensor:
    """For each chain's packed matrices of one time, whether V's slope fits its values.

    The range is narrowed towards the place where slope and values agree worst. If V is smooth
    there, their misfit shrinks, and at a kink the secant lies between the slopes at its ends.
    """
    # In d dimensions, the size fluctuates by 1/√2d.
    width, rows = (
        min(_WIDEST, 2 / math.sqrt(x[0].numel())),
        torch.arange(len(x), device=x.device),
    )
    low, misfit = x.new_full((len(x),), 1 - width), x.new_zeros(len(x))
    for step in (2 * width / _PARTS**level for level in range(1, _LEVELS + 1)):
        scales = low[:, None] + step * torch.arange(_PARTS + 1, dtype=x.dtype, device=x.device)
        ways = x.repeat_interleave(_PARTS + 1, 0)
        scaled = per_chain(scales, ways) * ways
        values = terms.fast_energy(scaled).view_as(scales)
        slopes = dot(terms.compilation.precise_gradient(scaled), ways).view_as(scales)
        misfits = (values.diff() / step - (slopes[:, 1:] + slopes[:, :-1]) / 2).abs()
        before, (misfit, worst) = misfit, misfits.nan_to_num(math.inf, math.inf).max(1)
        low = scales[rows, worst]
    allowed = (before + slopes.diff()[rows, worst].abs()) / 2
    allowed += _TOLERANCE * (1 + slopes[:, 0].abs()) + _ROUNDING * values[:, 0].abs() / step
    return (misfit <= allowed) & allowed.isfinite()
