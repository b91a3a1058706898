"""A run's observables in each vacuum, so that those which no chain visits can enter an error."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.system import mirrored
from torchmmc.chains.chains import Chains
from torchmmc.chains.observables import observe
from torchmmc.data import Array
from torchmmc.targets.observables import Observer
from torchmmc.targets.target import Target
from torchmmc.vacua.tails import tail_shapes
from torchmmc.vacua.vacua import Vacua

_NEGLIGIBLE, _MOST_PREVIEWS = -25.0, 200  # the first is a log weight
_MOST_VALUES = 2**18  # of an array's previews, which every checkpoint holds


def with_previews(vacua: Vacua, observer: Observer, target: Target) -> Vacua:
    """The vacua, with the observables' values in each.

    They are NaN at the minima that are too light to move a mean. It adds the `tails` too.
    """
    if vacua.previews:
        return vacua
    previews: dict[str, Array] = {}
    target = target if vacua.sampled else cast(Target, target.reduced)
    for index in vacua.notable(_NEGLIGIBLE)[: None if vacua.sampled else _MOST_PREVIEWS]:
        generator = torch.Generator(target.device).manual_seed(0)
        chains = Chains(target, _points_in(vacua, index, target))
        row = observe(chains, observer, generator, with_fermions=True)
        for name, values in row.items():
            if values.ndim == 1 or len(vacua) * values[0].numel() <= _MOST_VALUES:
                previews.setdefault(name, np.full((len(vacua), *values.shape[1:]), np.nan))
                previews[name][index] = values.double().mean(0).cpu().numpy()
    tails = {} if vacua.well else tail_shapes(observer, target, _points_in(vacua, 0, target)[0])
    return replace(vacua, previews=previews, tails=tails)


def _points_in(vacua: Vacua, index: int, target: Target) -> Tensor:
    """A vacuum's draws, or its minimum with any mirror image."""
    if vacua.sampled:
        return target.space.identity.new_tensor(vacua.draws[index])
    x = target.space.identity.new_tensor(vacua.centres[index])
    return torch.stack([x, mirrored(x, -1) if vacua.even else x])
