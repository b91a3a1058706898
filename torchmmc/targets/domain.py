"""Functions that raise outside their domain, as a Cholesky factor or a density does."""

import traceback
from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def is_outside_domain(error: BaseException | None) -> bool:
    """Whether an error is from torch.linalg, or from a distribution's check of support."""
    if isinstance(error, ValueError) and error.__traceback__:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        return str(frame.f_globals.get("__name__")).startswith("torch.distributions")
    return isinstance(error, torch.linalg.LinAlgError)


def nan_where_undefined(
    function: Callable[[Tensor], Tensor], batch: Tensor, shape: Sequence[int]
) -> Tensor:
    """`function(batch)`, with NaN of this shape for each row that is outside its domain."""
    try:
        return function(batch)
    except (torch.linalg.LinAlgError, ValueError) as error:
        if not is_outside_domain(error):
            raise
        if len(batch) == 1:
            return batch.real.new_full((1, *shape), torch.nan)
    return torch.cat([nan_where_undefined(function, half, shape) for half in batch.chunk(2)])
