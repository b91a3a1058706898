"""L-BFGS for a batch of independent descents, with one evaluation in each iteration."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vecdot

# From points (rows, d) and the numbers of those rows, the values and the gradients.
Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_Pair = tuple[Tensor, Tensor, Tensor]  # a step s, the change y of the gradient, and 1/(s·y)

_MEMORY = 4  # pairs
_FIRST, _LONGEST = 0.1, 0.5  # steps, as shares of the point's size
_LEAST_FALL, _ROUNDING, _PATIENCE = 0.02, 1e-7, 4  # a descent ends if it gains less so often


def minimised(objective: Objective, x: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
    """The ends of descents from the rows of `x`, and their values. +∞ stands for a wall."""
    rows = torch.arange(len(x), device=x.device)
    value, slope = objective(x, rows)
    ends, values, pairs = x.clone(), value.clone(), list[_Pair]()
    least, trust = x.norm(dim=1) / 100, torch.ones_like(value)
    rate = _FIRST * x.norm(dim=1) / slope.norm(dim=1)
    idle = _PATIENCE * ~(value + rate).isfinite()
    for _ in range(iterations):
        if not (going := idle < _PATIENCE).all():
            ends[rows], values[rows] = x, value
            state = rows, x, value, slope, least, trust, rate, idle
            rows, x, value, slope, least, trust, rate, idle = (each[going] for each in state)
            pairs = [(s[going], y[going], rho[going]) for s, y, rho in pairs]
        if not len(rows):
            break
        step = _direction(slope, rate, pairs)
        step *= (trust * (_LONGEST * (x.norm(dim=1) + least) / step.norm(dim=1)).clamp(max=1))[
            :, None
        ]
        new_value, new_slope = objective(x + step, rows)
        # A step that fails still tells of the curvature.
        change = (new_slope - slope).nan_to_num(0, 0, 0)
        curvature = vecdot(step, change).where(new_value.isfinite(), 0)
        convex, fall = curvature > 0, value - new_value
        pairs = [*pairs[1 - _MEMORY :], (step, change, (1 / curvature).where(convex, 0))]
        taken = (fall > 0) & new_slope.sum(1).isfinite()
        rate = (curvature / vecdot(change, change)).where(convex, rate * (1 + 3 * taken))
        trust = (2 * trust).clamp(max=1).where(taken, trust / 2)
        idle = (idle + 1) * ~(taken & (fall > _LEAST_FALL + _ROUNDING * value.abs()))
        x, slope = x + step * taken[:, None], new_slope.where(taken[:, None], slope)
        value = new_value.where(taken, value)
    ends[rows], values[rows] = x, value
    return ends, values


def _direction(slope: Tensor, rate: Tensor, pairs: list[_Pair]) -> Tensor:
    """Minus the gradient, times the inverse Hessian that the pairs suggest."""
    step, shares = -slope, []
    for s, y, rho in reversed(pairs):
        shares.append(rho * vecdot(s, step))
        step.addcmul_(y, shares[-1][:, None], value=-1)
    step *= rate[:, None]
    for s, y, rho in pairs:
        step.addcmul_(s, (shares.pop() - rho * vecdot(y, step))[:, None])
    return step.nan_to_num(0, 0, 0)
