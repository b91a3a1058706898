"""A run's observables in each vacuum, so that those which no chain visits can enter an error."""

from dataclasses import replace

import numpy as np
import torch

from torchmmc.chains.chains import Chains
from torchmmc.chains.kinds import chains_at
from torchmmc.chains.observables import observe
from torchmmc.chains.spectrum import mirrored
from torchmmc.data import Array
from torchmmc.hermitian import unpack
from torchmmc.spaces.eigenvalues import EigenvalueChains
from torchmmc.targets.observables import Observer
from torchmmc.targets.target import Target
from torchmmc.vacua.tails import tail_shapes
from torchmmc.vacua.vacua import Vacua

_NEGLIGIBLE, _MOST_PREVIEWS = -25.0, 200  # the first is a log weight
_MOST_VALUES = 2**18  # of an array's previews, which every checkpoint holds


def with_previews(vacua: Vacua, observer: Observer, target: Target) -> Vacua:
    """They are NaN at the minima that are too light to move a mean. It adds the `tails` too."""
    if vacua.previews:
        return vacua
    previews: dict[str, Array] = {}
    for index in vacua.notable(_NEGLIGIBLE)[: None if vacua.sampled else _MOST_PREVIEWS]:
        generator = torch.Generator(target.device).manual_seed(0)
        row = observe(_chains_in(vacua, index, target), observer, generator)
        for name, values in row.items():
            if values.ndim == 1 or len(vacua) * values[0].numel() <= _MOST_VALUES:
                previews.setdefault(name, np.full((len(vacua), *values.shape[1:]), np.nan))
                previews[name][index] = values.double().mean(0).cpu().numpy()
    point = vacua.draws[0][0] if vacua.sampled else vacua.centres[0]
    tails = {} if vacua.well else tail_shapes(observer, point)
    return replace(vacua, previews=previews, tails=tails)


def _chains_in(vacua: Vacua, index: int, target: Target) -> Chains:
    if vacua.sampled:
        return chains_at(target, unpack(target.identity.new_tensor(vacua.draws[index])))
    x = target.identity.new_tensor(vacua.centres[index])
    return EigenvalueChains(target, torch.stack([x, mirrored(x) if vacua.even else x]))
