"""The force beyond a wall that an action makes by choosing between a formula and infinity.

Autograd gives none there, so a trajectory that touches the wall would coast away and be rejected.
With the formula's own force it mostly comes back. HMC is exact with either.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_CHOICES = torch.where, Tensor.where, torch.masked_fill, Tensor.masked_fill


class Continuation(TorchFunctionMode):
    """In this mode a choice keeps its value. Where that is not finite, it has the other's slope."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        if function not in _CHOICES or not (torch.is_tensor(result) and result.is_floating_point()):
            return result
        options = [
            x.nan_to_num(0, 0, 0) for x in args if torch.is_tensor(x) and x.is_floating_point()
        ]
        return result + torch.where(result.isfinite(), 0, sum(options)) if options else result
