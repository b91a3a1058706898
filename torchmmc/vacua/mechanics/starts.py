"""Where the first scouts on a thermal circle start."""

import torch
from torch import Tensor

from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.vacua.sampled.starts import Starts

_MOST_ENTRIES, _LEAST_STARTS = 2**22, 4  # of the scattered starts together


def first_starts(
    target: MechanicsTarget, scatter: bool, generator: torch.Generator
) -> tuple[list[tuple[str, Tensor]], bool]:
    """Named and packed, and whether V was seen to fall without end.

    They are static matrices, as the static model's scouts would get them. With a gauge field, the
    first comes twice: with its angles all around the circle, and with them close together.
    """
    starts = Starts(target.static)
    most = max(_MOST_ENTRIES // target.freedoms, _LEAST_STARTS) if scatter else 1
    found = [("", target.from_given(x)[0]) for x in starts.scattered(generator)[:most]]
    if target.lattice.gauged:
        first = found.pop(0)[1]
        confined = target.stacked(target.shown(first[None]), target.spread_angles(1))[0]
        found = [("confined", confined), ("deconfined", first), *found]
    return found, starts.falls
