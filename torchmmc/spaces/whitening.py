"""The mass of HMC on a thermal circle: that of the free field which is most like the chains.

A mode y of that field has the width σ = (K + aN m²)^(−1/2), which follows the angles, and y/σ is
called *whitened*. A trajectory splits the action in two. The kinetic term and a mass term turn each
mode, at no cost in energy. What is left of the potential kicks it. The high modes then cost no
accuracy, however many sites there are.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchmmc.backends.masses import Mass
from torchmmc.hermitian import dot, per_chain
from torchmmc.spaces.site_means import Sites
from torchmmc.spaces.time_lattice import angle_differences

QUARTER_TURN = math.pi / 2  # the time that takes a free field to an independent one


@dataclass(frozen=True)
class Whitening(Mass):
    """M = 1/σ², for modes (chains, sites, D, N, N).

    Attributes:
        angles: (chains, N), with a spread below 2π.
        masses: (chains, 2, D): the m² of σ, and that of the mass term which turns the modes. The
            second is small where the matrices are far from zero. Any positive values are exact.
        path, spring: for weighing, each chain's s on the path of `vacua/weights/in_time.py`, and
            the spring that holds the static mode at its end.
    """

    sites: Sites
    angles: Tensor
    masses: Tensor
    path: Tensor | None = None
    spring: float = 0.0

    def stiffness_at(self, differences: Tensor) -> Tensor:
        """K (chains, sites, 1, A, B), for any differences (chains, A, B) of two angles."""
        lattice, n = self.sites.lattice, self.sites.n
        if self.path is None:
            return lattice.stiffness(n, differences).unsqueeze(2)
        stiffness = lattice.stiffness(n, per_chain(self.path, differences) * differences)
        stiffness[:, 0] += per_chain(1 - self.path, differences) * self.spring / lattice.sites
        return stiffness.unsqueeze(2) / self.narrowing.square()

    @cached_property
    def narrowing(self) -> Tensor:
        """(chains, sites, 1, 1, 1): s on the path, but 1 for the static mode."""
        factors = self.angles.new_ones(len(self.angles), self.sites.lattice.sites, 1, 1, 1)
        if self.path is not None:
            factors[:, 1:] = per_chain(self.path, factors)
        return factors

    @cached_property
    def stiffness(self) -> Tensor:
        return self.stiffness_at(angle_differences(self.angles))

    @cached_property
    def mass_terms(self) -> Tensor:
        """aN m², (chains, 2, D, 1, 1)."""
        return self.sites.lattice.spacing * self.sites.n * self.masses[..., None, None]

    @cached_property
    def variances(self) -> Tensor:
        """The variance σ² of each mode in the free field."""
        return (self.stiffness + self.mass_terms[:, :1]).reciprocal_()

    @cached_property
    def _pulls(self) -> Tensor:
        return self.stiffness + self.mass_terms[:, 1:]

    def kinetic_term(self, modes: Tensor) -> Tensor:
        return dot(modes * self.stiffness, modes) / 2

    def momentum(self, noise: Tensor) -> Tensor:
        return self.sites.remove_traces(noise) * self.variances.rsqrt()

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.variances * momentum

    def times(self, vector: Tensor) -> Tensor:
        return vector / self.variances

    def drift(
        self, position: Tensor, momentum: Tensor, size: Tensor, share: float
    ) -> tuple[Tensor, Tensor]:
        """The free motion of the modes, by the implicit midpoint rule.

        That rule is reversible, and keeps a quadratic energy.
        """
        pull, half = share * size * self._pulls, share / 2 * size * self.variances
        middle = torch.addcmul(position, momentum, half).div_(1 + pull * half / 2)
        return 2 * middle - position, momentum.addcmul_(pull, middle, value=-1)
