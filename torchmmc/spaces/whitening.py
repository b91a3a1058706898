"""Coordinates ξ = y/σ in which a free field of about the right mass is standard normal.

With σ = (K + aN m²)^(−1/2) they follow the angles. A trajectory splits the action in two. The
kinetic term and a mass term turn each mode, at no cost in energy. What is left of the potential
kicks it. The high modes then cost no accuracy, however many sites there are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchmmc.backends.kernels.random import normals
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import System
from torchmmc.hermitian import per_chain
from torchmmc.randomness import kernel_key, normal
from torchmmc.spaces.time_lattice import TimeLattice, angle_differences, angle_repulsion

QUARTER_TURN = math.pi / 2  # it takes a free field to an independent one


@dataclass(frozen=True)
class Whitening:
    """
    Attributes:
        angles: (chains, N), ascending, with a spread below 2π.
        masses: (chains, 2, D): the m² of σ, and that of the mass term which turns the modes. The
            second is small where the matrices are far from zero. Any positive values are exact.
        path, spring: for weighing, each chain's s on the path of `vacua/mechanics/path.py`, and
            the spring that holds the static mode at its end.
    """

    lattice: TimeLattice
    angles: Tensor
    masses: Tensor
    path: Tensor | None = None
    spring: float = 0.0

    def stiffness_at(self, differences: Tensor) -> Tensor:
        """K (chains, sites, 1, A, B), for any differences (chains, A, B) of two angles."""
        n = self.angles.shape[1]
        if self.path is None:
            return self.lattice.stiffness(n, differences).unsqueeze(2)
        stiffness = self.lattice.stiffness(n, per_chain(self.path, differences) * differences)
        stiffness[:, 0] += per_chain(1 - self.path, differences) * self.spring / self.lattice.sites
        return stiffness.unsqueeze(2) / self.narrowing.square()

    @cached_property
    def narrowing(self) -> Tensor:
        """(chains, sites, 1, 1, 1): s on the path, but 1 for the static mode."""
        factors = self.angles.new_ones(len(self.angles), self.lattice.sites, 1, 1, 1)
        if self.path is not None:
            factors[:, 1:] = per_chain(self.path, factors)
        return factors

    @cached_property
    def stiffness(self) -> Tensor:
        return self.stiffness_at(angle_differences(self.angles))

    @cached_property
    def mass_terms(self) -> Tensor:
        """aN m², (chains, 2, D, 1, 1)."""
        return self.lattice.spacing * self.angles.shape[1] * self.masses[..., None, None]

    @cached_property
    def scales(self) -> Tensor:
        return (self.stiffness + self.mass_terms[:, :1]).rsqrt_()

    @cached_property
    def repulsion(self) -> Tensor | float:
        return angle_repulsion(self.angles) if self.lattice.gauged else 0.0


class Projected(Mass):
    """The unit mass, on the subspace that a projection leads to."""

    def __init__(self, project: Callable[[Tensor], Tensor]) -> None:
        self.project = project

    def momentum(self, noise: Tensor) -> Tensor:
        return self.project(noise)


@dataclass(frozen=True)
class WhitenedSystem(System):
    """Its `gradient` is that of the kicks, and `curvatures` are the ω² of the turns."""

    curvatures: Tensor | float = 1.0

    def draw_momentum(self, position: Tensor, generator: torch.Generator) -> Tensor:
        if not position.is_cpu:
            return self.mass.momentum(normal(generator, position.shape))
        noise = normals(kernel_key(generator), len(position), position[0].numel())
        return self.mass.momentum(torch.from_numpy(noise).view(position.shape))

    def flow(
        self, position: Tensor, momentum: Tensor, step_size: Tensor, steps: int | Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        assert isinstance(steps, int)
        drifts, kicks = self.integrator.drifts, self.integrator.kicks
        size = per_chain(step_size.double(), position)

        def rotated(share: float) -> tuple[Tensor, Tensor]:
            """By the implicit midpoint rule, which is reversible and keeps a quadratic energy."""
            pull = share * size * self.curvatures
            inverse = (1 + pull * (share * size / 4)).reciprocal_()
            middle = torch.addcmul(position, momentum, size, value=share / 2).mul_(inverse)
            return 2 * middle - position, torch.addcmul(momentum, pull, middle, value=-1)

        for stage in range(steps * len(kicks)):
            k = stage % len(kicks)
            position, momentum = rotated(drifts[k] + (drifts[-1] if stage and not k else 0))
            momentum.addcmul_(self.gradient(position), size, value=-kicks[k])
        return rotated(drifts[-1])
