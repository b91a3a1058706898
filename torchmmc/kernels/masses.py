"""Mass matrices M for HMC: the kinetic energy is pᵀM⁻¹p / 2."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmc.kernels.stencil import Stencil
from torchmmc.kernels.vacuum_frames import VacuumFrames, each_times


class Mass:
    """The unit mass, and the interface of the others."""

    shift = 1.0  # what `fit` found
    condition = 1.0  # the largest eigenvalue over the smallest

    def fit(self, eigenvalues: Tensor) -> None:
        """Adapt to chains with these eigenvalues (chains, M, N)."""

    def set_shift(self, shift: float) -> None:
        self.shift = shift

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

    def serves(self, position: Tensor) -> Tensor | bool:
        """Whether a trajectory back from `position` would have this mass too."""
        return True


class FourierMass(Mass):
    """Fourier acceleration: M = 2K + shift, so that all modes of the Laplacian swing alike."""

    def __init__(
        self, stencil: Stencil, curvature: Callable[[Tensor], float], fast_dtype: torch.dtype
    ) -> None:
        self.curvature = curvature
        blocks, entries = stencil.blocks()
        stiffness, self.modes = torch.linalg.eigh(2 * blocks)
        self.stiffness = stiffness - stiffness.min()
        self.entries = entries.flatten()
        self.places = self.entries.argsort()
        self.fast_dtype = fast_dtype

    def fit(self, eigenvalues: Tensor) -> None:
        self.set_shift(self.curvature(eigenvalues[:, 0]) or float(eigenvalues.shape[-1]))

    def set_shift(self, shift: float) -> None:
        self.shift, self.condition = shift, 1 + float(self.stiffness.max()) / shift
        diagonal = (self.stiffness + shift).unsqueeze(1)
        self.blocks = (self.modes * diagonal) @ self.modes.mT
        self.root = (self.modes * diagonal.sqrt()) @ self.modes.mT
        self.inverse = (self.modes / diagonal) @ self.modes.mT
        self.fast_inverse = self.inverse.to(self.fast_dtype)

    def momentum(self, noise: Tensor) -> Tensor:
        return self._apply(self.root, noise)

    def velocity(self, momentum: Tensor) -> Tensor:
        return self._apply(self.inverse, momentum)

    def fast_velocity(self, momentum: Tensor) -> Tensor:
        return self._apply(self.fast_inverse, momentum)

    def times(self, vector: Tensor) -> Tensor:
        return self._apply(self.blocks, vector)

    def log_determinant(self) -> float:
        return float((self.stiffness + self.shift).log().sum())

    def _apply(self, blocks: Tensor, packed: Tensor) -> Tensor:
        chains, n, _ = packed.shape
        # With the chains last, reordering the entries copies whole rows.
        entries = packed.to(blocks.dtype).flatten(1).T.contiguous()
        result = torch.bmm(blocks, entries.index_select(0, self.entries).view(n, n, chains))
        return result.view(-1, chains).index_select(0, self.places).T.contiguous().view(-1, n, n)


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
        self.frames = frames
        self.vacuum = frames.nearest(ascending)
        occupied, self.index = self.vacuum.unique(return_inverse=True)
        self.factors = frames.factors[occupied]
        self.covariances = frames.covariances[occupied]

    def momentum(self, noise: Tensor) -> Tensor:
        return each_times(noise, self.factors.mT, self.index)

    def velocity(self, momentum: Tensor) -> Tensor:
        return each_times(momentum, self.covariances, self.index)

    def serves(self, position: Tensor) -> Tensor:
        return self.frames.holds(self.vacuum, position)
