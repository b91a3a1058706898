"""The package's own formulas of small matrices, compiled where torch's calls would cost most."""

import functools
import threading
from collections.abc import Callable

import torch
from torch import Tensor

from torchmmc.backends.machines import Machines
from torchmmc.compiler.lowering import lowered
from torchmmc.compiler.tracer import traced
from torchmmc.machine import CPU
from torchmmc.randomness import normal

Formula = Callable[..., Tensor]

_MOST_ENTRIES = 1024  # of one chain's first argument; beyond, the arithmetic outweighs the calls


def compiled_if_small(formula: Formula) -> Formula:
    """Decorate a function of real batches that has no branch on their values."""

    @functools.lru_cache(8)
    def compiled(thread: int, *shapes: torch.Size) -> tuple[Machines, torch.Size]:
        """Each thread has its own, since it holds memory."""
        sizes = [shape.numel() for shape in shapes]

        def joined(x: Tensor) -> Tensor:
            parts = zip(x.split(sizes, 1), shapes, strict=True)
            return formula(*(part.unflatten(1, shape) for part, shape in parts))

        example = normal(torch.Generator(CPU).manual_seed(0), (1, sum(sizes)))
        return Machines(lowered(*traced(joined, example))), joined(example).shape[1:]

    @functools.wraps(formula)
    def quick(*batches: Tensor) -> Tensor:
        if not batches[0].is_cpu or batches[0].shape[1:].numel() > _MOST_ENTRIES:
            return formula(*batches)
        machines, shape = compiled(threading.get_ident(), *(each.shape[1:] for each in batches))
        x = torch.cat([each.flatten(1) for each in batches], 1)
        return machines(x, shape.numel()).view(-1, *shape)

    return quick
