"""Functions that raise outside their domain, as a Cholesky factor or an inverse does."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def nan_where_undefined(
    function: Callable[[Tensor], Tensor], batch: Tensor, shape: Sequence[int]
) -> Tensor:
    """`function(batch)`, with NaN of this shape for each row at which torch.linalg raises."""
    try:
        return function(batch)
    except torch.linalg.LinAlgError:
        if len(batch) == 1:
            return batch.real.new_full((1, *shape), torch.nan)
    return torch.cat([nan_where_undefined(function, half, shape) for half in batch.chunk(2)])
