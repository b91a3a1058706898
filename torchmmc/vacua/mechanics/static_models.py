"""The models in which paths begin: static matrices with the action V/T and a spring.

The motion in time and the gauge field hold the matrices together. A vacuum that owes its life to
them is none of V/T, and its path would jump to another. A spring that is as strong keeps it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmc.hermitian import dot
from torchmmc.randomness import normal
from torchmmc.saving import stored
from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.vacua.vacua import Vacua

_SOFT = 0.5
ALIKE = 0.4  # a difference of the logarithms of two squared sizes


@dataclass
class StaticModel:
    """
    Attributes:
        starts: the static parts of the vacua in time, for its search.
        size: that of the vacua which its spring was made for. The first model serves all others.
        vacua: its own, once its search has ended, if that found it to have a bottom.
    """

    spring: float = stored("spring")
    starts: list[Tensor] = stored("starts")
    size: float | None = stored("size", None)
    vacua: Vacua | None = stored("vacua", None)


def size_of(target: MechanicsTarget, draws: Tensor) -> float:
    return math.log(float(target.shown(draws).square().mean()))


def model_for(models: list[StaticModel], size: float) -> StaticModel:
    """Vacua of about one size share a model, which shows whether they are one vacuum there."""
    own = (model for model in models if model.size is not None and abs(model.size - size) < ALIKE)
    return next(own, models[0])


def least_spring(target: MechanicsTarget, static: Tensor) -> float:
    """Zero if V holds commuting matrices. If not, one that is soft beside these static ones."""
    size, generator = float(dot(static, static).max()), torch.Generator(target.device)
    noise = normal(generator.manual_seed(0), static.shape[1:3])
    diagonal = target.static.physical(torch.diag_embed(noise))
    near, far = target.static.energy(torch.stack([k * size**0.5 * diagonal for k in (10, 100)]))
    return _SOFT * static[0].numel() / size * bool(far < near + static[0].numel())
