"""Mass matrices M for HMC: the kinetic energy is pᵀM⁻¹p / 2."""

from functools import cached_property

import torch
from torch import Tensor

from torchmmc.kernels.blocks import Blocks
from torchmmc.kernels.vacuum_frames import VacuumFrames, each_times


class Mass:
    """The unit mass, and the interface of the others."""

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

    @cached_property
    def fast_matrix(self) -> Tensor:
        return self.matrix.to(self.fast_dtype)

    def momentum(self, noise: Tensor) -> Tensor:
        return self.blocks.apply(self.root, noise)

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.blocks.apply(self.inverse, momentum)

    def fast_velocity(self, momentum: Tensor) -> Tensor:
        return self.blocks.apply(self.fast_inverse, momentum)

    def times(self, vector: Tensor) -> Tensor:
        return self.blocks.apply(self.matrix, vector)

    def log_determinant(self) -> float:
        """The modes of the padding are zero, and do not count."""
        return float((self.masses.log() * self.modes.square().sum(1)).sum())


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
    """For eigenvalues: each chain takes the Hessian of A at the vacuum where it starts.

    A trajectory that ends out of order or in another vacuum is rejected, since the way back
    would use another mass.
    """

    def __init__(self, frames: VacuumFrames, ascending: Tensor) -> None:
        self.frames, self.vacuum = frames, frames.nearest(ascending)

    def momentum(self, noise: Tensor) -> Tensor:
        return each_times(noise, self.frames.factors.mT, self.vacuum)

    def velocity(self, momentum: Tensor) -> Tensor:
        return each_times(momentum, self.frames.covariances, self.vacuum)

    def serves(self, position: Tensor) -> Tensor:
        return self.frames.holds(self.vacuum, position)


def frames_of(mass: Mass) -> VacuumFrames:
    assert isinstance(mass, HessianMass), "HMC on eigenvalues needs the mass of a placement"
    return mass.frames
