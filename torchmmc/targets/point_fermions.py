"""Pseudofermions at a point, which spare a trajectory the inverses of a wide dense matrix.

The weight keeps its dense determinant. A trajectory draws a softening ε, and then fields φ for
A = M†M/ε² + 1, and their action steers it in place of log det M. Its accept test has the whole
density of ε and φ given the matrices, with the dense det A that normalises it. So the singular
values below ε, which would need long solves and tiny steps, cost only some acceptance.
"""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchmmc.errors import InputError
from torchmmc.machine import CPU
from torchmmc.randomness import normal
from torchmmc.targets.fermions import Determinant
from torchmmc.targets.point_operator import PointOperator
from torchmmc.targets.pseudofermions import UNSOLVED, Pseudofermions
from torchmmc.targets.site_operator import IMAGE, SiteOperator

# ε is about so many times the root mean square of the singular values, over the root of their
# number times their power in the weight. The second number is the standard deviation of log ε.
_SOFTENING, _SPREAD = 0.5, 0.25
_LARGEST = 5.0  # times that root mean square: the singular value up to which the force is right
_HOPELESS = 50.0  # e-folds against the ε at the end of a trajectory, which has then blown up
_CHECK_INTERVAL, _CHECKED = 16, 8  # trajectories between checks of the operator, and chains


class PointFermions:
    """`bosons` is the target without the fermions' `term`."""

    def __init__(self, term: Determinant, local: SiteOperator, bosons: Any) -> None:
        self.term, self.local, self.bosons, self._calls = term, local, bosons, itertools.count()
        self._ratio = (term.fermions.width * term.fermions.exponent) ** 0.5 / _SOFTENING
        self.range = 1.0, (_LARGEST * self._ratio) ** 2
        noise = normal(torch.Generator(CPU).manual_seed(0), (2 * math.prod(term.fermions.shape),))
        self._probe = (noise / noise.norm()).to(term.space.device)

    def usual_scales(self, x: Tensor) -> Tensor:
        """(chains, 1): the median of 1/ε, which is a function of the matrices alone."""
        image = self.local(IMAGE, False, x.double().flatten(1), self._probe.expand(len(x), -1))
        return self._ratio / image.norm(dim=1, keepdim=True)

    def __call__(self, x: Tensor, generator: torch.Generator) -> "Drawn":
        if next(self._calls) % _CHECK_INTERVAL == 0:
            self.local.confirm(x[:_CHECKED].double(), single=False)
        return Drawn(self, x, generator)


class Drawn:
    """The ε and the fields of one trajectory, as the `Auxiliary` of a system."""

    def __init__(self, fermions: PointFermions, x: Tensor, generator: torch.Generator) -> None:
        self.fermions, self.bosons, self.start = fermions, fermions.bosons, x
        self.noise = normal(generator, (len(x), 1))
        self.scales = fermions.usual_scales(x) * (_SPREAD * self.noise).exp()
        self.fields = Pseudofermions(self.operator(x), generator)

    def operator(self, x: Tensor, single: bool = False) -> PointOperator:
        local, scales = self.fermions.local, self.scales[: len(x)]
        return PointOperator(local, x.double()[:, None], local.fermions.exponent, single, scales)

    def gradient(self, x: Tensor) -> Tensor:
        operator = self.operator(x, self.bosons.precision.single)
        slopes = self.fields.slopes(operator, *self.fermions.range)[0].view(x.shape)
        return slopes.nan_to_num_(0).add_(self.bosons.fast_gradient(x)).to(x.dtype)

    def changes(self, end: Tensor) -> tuple[Tensor, Tensor]:
        term, ends = self.fermions.term, (self.start, end)
        first, last = (self.bosons.fast_energy(x.double()) for x in ends)
        before, after = (term.log_softened(x, self.scales) for x in ends)
        action = self.fields.action(self.operator(end)).action - self.fields.first
        noise = (self.scales / self.fermions.usual_scales(end)).log() / _SPREAD
        of_softening = (self.noise**2 - noise**2)[:, 0] / 2
        calm = of_softening > -_HOPELESS
        if ((after - before).isfinite() & action.isnan() & calm).any():
            raise InputError(UNSOLVED)
        of_fields = term.fermions.exponent / 2 * (before - after) - action
        return last - first + action, of_fields + of_softening
