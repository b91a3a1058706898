"""The models in which paths in time begin: static matrices with the action V/T and a spring.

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
from torchmmc.spaces.base import Space
from torchmmc.spaces.terms import Term
from torchmmc.targets.target import Target
from torchmmc.vacua.sampled.carried import MARK
from torchmmc.vacua.vacua import Vacua
from torchmmc.vacua.weights.in_time import ALIKE

_SOFT = 0.5  # the energy of a spring that only closes the valleys, in units of a thermal one's
_PROBES = 10, 100  # times the vacuum's size: a V that is as low at the second leaves a way open


class StaticSpring(Term):
    """The term stiffness · Σ tr X²/2."""

    def __init__(self, space: Space, stiffness: float) -> None:
        self.space, self.stiffness = space, stiffness

    def energy(self, points: Tensor) -> Tensor:
        return self.stiffness / 2 * self.space.physical(points).square().sum((1, 2, 3))


@dataclass
class StaticModel:
    """The static action V/T with one spring.

    Attributes:
        starts: the static parts of the vacua in time, for its search.
        size: that of the vacua which its spring was made for. The first model serves all others.
        vacua: its own, once its search has ended, if that found it to have a bottom or a well.
        refined: the steps in which those have since been weighed more finely.
    """

    spring: float = stored("spring")
    starts: list[Tensor] = stored("starts")
    size: float | None = stored("size", None)
    vacua: Vacua | None = stored("vacua", None)
    refined: int = stored("refined", 0)

    @property
    def mark(self) -> str:
        """With the number of one of its vacua, the name of the start in time that this gives."""
        return f"{MARK}{len(self.vacua or ())}."


def size_of(space: Space, draws: Tensor) -> float:
    return math.log(float(space.shown(draws).square().mean()))


def model_for(models: list[StaticModel], size: float) -> StaticModel:
    """The static model for a vacuum.

    Vacua of about one size share a model, which shows whether they are one vacuum there.
    """
    own = (model for model in models if model.size is not None and abs(model.size - size) < ALIKE)
    return next(own, models[0])


def least_spring(site: Target, static: Tensor) -> float:
    """The spring that a static model needs at least.

    It is zero if V holds commuting matrices, and otherwise soft beside these static ones.
    """
    size, generator = float(dot(static, static).max()), torch.Generator(site.device)
    noise = normal(generator.manual_seed(0), static.shape[1:3])
    diagonal = site.space.physical(torch.diag_embed(noise))
    near, far = site.energy(torch.stack([k * size**0.5 * diagonal for k in _PROBES]))
    return _SOFT * static[0].numel() / size * bool(far < near + static[0].numel())
