"""Taking a step's tensors from the device to the host."""

import itertools
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor


def on_host(tensors: list[Tensor]) -> list[NDArray[Any]]:
    """NumPy copies of these tensors, all made by one transfer."""
    if not tensors:
        return []
    data = torch.cat([t if t.ndim == 1 else t.flatten() for t in tensors]).cpu().numpy()
    ends = itertools.pairwise(itertools.accumulate((t.numel() for t in tensors), initial=0))
    return [
        data[start:end].astype(str(t.dtype).removeprefix("torch.")).reshape(t.shape)
        for t, (start, end) in zip(tensors, ends, strict=True)
    ]
