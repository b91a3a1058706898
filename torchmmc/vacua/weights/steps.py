"""Steps of an energy, which its force does not show."""

from collections.abc import Callable

import torch
from torch import Tensor

_ZOOMS, _POINTS = 10, 9  # so many narrowings make a smooth bend negligible beside a step
_LEAST_STEP = 0.01  # of S; a smaller one biases no control variate noticeably


def has_step(energy: Callable[[Tensor], Tensor], start: Tensor, ends: Tensor) -> Tensor:
    """Whether the energy jumps on the way from the start to each end.

    Each way is narrowed again and again to where it is least smooth. Only a jump stays as large.
    """
    ticks = torch.linspace(0, 1, _POINTS, dtype=ends.dtype, device=ends.device)
    low, length, found = (
        ticks.new_zeros(len(ends), 1),
        1.0,
        ends.new_ones(len(ends), dtype=torch.bool),
    )
    for _ in range(_ZOOMS):
        shares = (low + length * ticks).view(len(ends), _POINTS, *[1] * (ends.ndim - 1))
        values = energy((start + shares * (ends - start)[:, None]).flatten(0, 1)).view(
            len(ends), -1
        )
        roughness, place = values.diff(n=3, dim=1).abs().nan_to_num(0, 0).max(1, keepdim=True)
        low, length = low + length * place / (_POINTS - 1), length * 3 / (_POINTS - 1)
        rough = roughness[:, 0] > _LEAST_STEP + 1e-10 * values.abs().nan_to_num(0, 0).amax(1)
        found[found.clone()], ends, low = rough, ends[rough], low[rough]
        if not len(ends):
            break
    return found
