"""Mass matrices M for HMC: the kinetic energy is pᵀM⁻¹p / 2."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchmmc.backends.blocks import Blocks
from torchmmc.backends.frames import VacuumFrames, each_times
from torchmmc.backends.kernels.operators import Operator
from torchmmc.data import Array

Maker = Callable[..., Any]

_OF_UNIT_MASS: dict[Any, Any] = {}


class Mass:
    """How chains move between two kicks. This is the unit mass in flat coordinates."""

    def at(self, position: Tensor) -> "Mass":
        """The mass of trajectories that start here."""
        return self

    def noise_shape(self, position: Tensor) -> Sequence[int]:
        return position.shape

    def drift(
        self, position: Tensor, momentum: Tensor, size: Tensor, share: float
    ) -> tuple[Tensor, Tensor]:
        """The free motion for a share of each chain's step size. It may work in place."""
        return position.addcmul_(self.fast_velocity(momentum), size, value=share), momentum

    def momentum(self, noise: Tensor) -> Tensor:
        """Momenta of covariance M from standard normal noise."""
        return noise

    def velocity(self, momentum: Tensor) -> Tensor:
        """M⁻¹p."""
        return momentum

    def fast_velocity(self, momentum: Tensor) -> Tensor:
        """M⁻¹p for use inside a trajectory, where it may be rounded."""
        return self.velocity(momentum)

    def times(self, vector: Tensor) -> Tensor:
        """Mv."""
        return vector

    def log_determinant(self) -> float:
        return 0.0

    def kinetic_energy(self, momentum: Tensor) -> Tensor:
        momentum = momentum.double()
        return (momentum * self.velocity(momentum)).flatten(1).sum(1) / 2

    def serves(self, position: Tensor) -> Tensor | None:
        """Whether a trajectory back from `position` would have this mass too; None if always."""
        return None

    def power(self, exponent: float, vectors: Tensor) -> Tensor:
        """A power of M times each vector."""
        return vectors

    def parts(self, exponent: float) -> tuple[Array, ...]:
        """A power of M as `Operator.of` takes it. For −½, any root of M⁻¹ will do."""
        return np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0))

    def operator(self, exponent: float, dtype: DTypeLike, of: Maker = Operator.of) -> Any:
        """A power of M for kernels, which `of` makes of its `parts`."""
        kept, key = self._operators, (exponent, dtype, of)
        if key not in kept:
            kept[key] = of(*self.parts(exponent), dtype)
        return kept[key]

    @cached_property
    def _operators(self) -> dict[Any, Any]:
        return _OF_UNIT_MASS if type(self) is Mass else {}

    def choices(self, chains: int) -> Tensor | None:
        """For each chain, which of the operator's blocks it has, where there is a choice."""
        return None


class BlockMass(Mass):
    """M = V diag(masses) Vᵀ in each block, for the `modes` V."""

    def __init__(
        self, blocks: Blocks, modes: Tensor, masses: Tensor, fast_dtype: torch.dtype
    ) -> None:
        self.blocks, self.modes, self.masses, self.fast_dtype = blocks, modes, masses, fast_dtype
        self.root, self.inverse = self._power(0.5), self._power(-1)
        self.fast_inverse = self.inverse.to(fast_dtype)

    def _power(self, exponent: float) -> Tensor:
        return (self.modes * self.masses.unsqueeze(1) ** exponent) @ self.modes.mT

    @cached_property
    def matrix(self) -> Tensor:
        return self._power(1)

    def power(self, exponent: float, vectors: Tensor) -> Tensor:
        return self.blocks.apply(self._power(exponent), vectors)

    def parts(self, exponent: float) -> tuple[Array, ...]:
        own = self.blocks.entries.cpu().numpy(), self._power(exponent).cpu().numpy()
        return *own, *super().parts(exponent)[2:]

    def momentum(self, noise: Tensor) -> Tensor:
        return self.blocks.apply(self.root, noise)

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.blocks.apply(self.inverse, momentum)

    def fast_velocity(self, momentum: Tensor) -> Tensor:
        return self.blocks.apply(self.fast_inverse, momentum)

    def times(self, vector: Tensor) -> Tensor:
        return self.blocks.apply(self.matrix, vector)

    def log_determinant(self) -> float:
        """log det M. The modes of the padding are zero, and do not count."""
        return float((self.masses.log() * self.modes.square().sum(1)).sum())


class DirectionMass(Mass):
    """Another mass R², changed along a few directions: M = R (1 + Vᵀ diag(ratios − 1) V) R.

    The rows of V are the orthonormal `directions`.
    """

    def __init__(self, base: Mass, directions: Tensor, ratios: Tensor) -> None:
        self.base, self.directions, self.ratios = base, directions, ratios
        self.raised, self.lowered = (base.power(sign / 2, directions) for sign in (1, -1))

    def _term(self, exponent: float) -> tuple[Tensor, Tensor]:
        left = self.raised if exponent > 0 else self.lowered
        right = left if abs(exponent) == 1 else self.directions
        return left.T * (self.ratios**exponent - 1), right

    def _added(self, exponent: float, vectors: Tensor, of_base: Tensor) -> Tensor:
        left, right = (part.to(of_base.dtype) for part in self._term(exponent))
        return of_base + (vectors.flatten(1).to(left.dtype) @ right.T @ left.T).view_as(vectors)

    def momentum(self, noise: Tensor) -> Tensor:
        return self._added(0.5, noise, self.base.momentum(noise))

    def velocity(self, momentum: Tensor) -> Tensor:
        return self._added(-1, momentum, self.base.velocity(momentum))

    def fast_velocity(self, momentum: Tensor) -> Tensor:
        return self._added(-1, momentum, self.base.fast_velocity(momentum))

    def times(self, vector: Tensor) -> Tensor:
        return self._added(1, vector, self.base.times(vector))

    def log_determinant(self) -> float:
        return self.base.log_determinant() + float(self.ratios.log().sum())

    def parts(self, exponent: float) -> tuple[Array, ...]:
        return *self.base.parts(exponent)[:2], *(
            part.cpu().numpy() for part in self._term(exponent)
        )


class DenseMass(Mass):
    """One matrix M for all chains of vectors."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        self.factor = torch.linalg.cholesky(matrix)
        self.inverse = torch.cholesky_inverse(self.factor)

    def momentum(self, noise: Tensor) -> Tensor:
        return noise @ self.factor.T

    def velocity(self, momentum: Tensor) -> Tensor:
        return momentum @ self.inverse

    def times(self, vector: Tensor) -> Tensor:
        return vector @ self.matrix

    def log_determinant(self) -> float:
        return 2 * float(self.factor.diagonal().log().sum())


class HessianMass(Mass):
    """The mass of eigenvalues: each chain takes the Hessian of A at the vacuum where it starts.

    A trajectory that ends out of order or in another vacuum is rejected, since the way back
    would use another mass.
    """

    def __init__(self, frames: VacuumFrames, ascending: Tensor) -> None:
        self.frames, self.vacuum = frames, frames.nearest(ascending)

    def at(self, position: Tensor) -> "HessianMass":
        return HessianMass(self.frames, position)

    def momentum(self, noise: Tensor) -> Tensor:
        return each_times(noise, self.frames.factors.mT, self.vacuum)

    def velocity(self, momentum: Tensor) -> Tensor:
        return each_times(momentum, self.frames.covariances, self.vacuum)

    def serves(self, position: Tensor) -> Tensor:
        return self.frames.holds(self.vacuum, position)

    def times(self, vector: Tensor) -> Tensor:
        return self.momentum(each_times(vector, self.frames.factors, self.vacuum))

    def parts(self, exponent: float) -> tuple[Array, ...]:
        none = np.zeros((0, 0))
        return none, self.frames.power(exponent).cpu().numpy(), none, none

    @cached_property
    def _operators(self) -> dict[Any, Any]:
        return self.frames.operators

    def choices(self, chains: int) -> Tensor | None:
        return self.vacuum if len(self.vacuum) == chains else None
