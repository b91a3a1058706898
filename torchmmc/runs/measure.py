"""What is recorded at a draw."""

import itertools
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.analysis.draws import STATS
from torchmmc.chains.observables import observe
from torchmmc.moves.transition import Step
from torchmmc.samplers.sampler import Sampler


def measure(sampler: Sampler, step: Step) -> dict[str, Tensor]:
    """One row of every series, with the chains along the first axis."""
    row = observe(sampler.chains, sampler.setup.observer, step.generator)
    return row | {
        STATS + name: values for name, values in (step.stats | sampler.annotations()).items()
    }


def on_host(tensors: list[Tensor]) -> list[NDArray[Any]]:
    """Copies in NumPy, all by one transfer."""
    if not tensors:
        return []
    data = torch.cat([t if t.ndim == 1 else t.flatten() for t in tensors]).cpu().numpy()
    ends = itertools.pairwise(itertools.accumulate((t.numel() for t in tensors), initial=0))
    return [
        data[start:end].astype(str(t.dtype).removeprefix("torch.")).reshape(t.shape)
        for t, (start, end) in zip(tensors, ends, strict=True)
    ]
