"""A term is one part of the action. The terms are added, and their sum is compiled as a whole."""

from typing import Protocol

import torch
from torch import Tensor

from torchmmc.backends.compilation import Compilation
from torchmmc.backends.system import Draw, Function
from torchmmc.spaces.landscape import Landscape


class Term:
    """One part of an action. Subclass it and write `energy`; the force comes from autograd."""

    def energy(self, points: Tensor) -> Tensor:
        """The value (chains,) at the points of a space, in double precision. NaN is a wall."""
        raise NotImplementedError

    def gradient(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        """The gradient. It only steers HMC, and so may have the precision of `dtype`."""
        x = points.detach().to(dtype).requires_grad_()
        with torch.enable_grad():
            return torch.autograd.grad(self.energy(x).sum(), x)[0]

    def to_trace(self) -> Function:
        """The energy as the compiler is to see it: with no branch on the values."""
        return self.energy


class Terms(Protocol):
    """What a space may ask of the sum of the terms. On a thermal circle they are of one site.

    Attributes:
        force_dtype: the precision of the forces that steer HMC.
    """

    @property
    def force_dtype(self) -> torch.dtype: ...

    @property
    def compilation(self) -> Compilation: ...

    @property
    def steering(self) -> Function:
        """torch's gradient at the coordinates, in the precision of the forces."""

    @property
    def draw(self) -> Draw | None:
        """That of a `System`, if it spares HMC a costly gradient."""

    @property
    def has_walls(self) -> bool:
        """Whether the weight is zero in some places."""

    @property
    def spectral_landscape(self) -> Landscape | None:
        """The sum against the eigenvalues, if it sees nothing else."""

    def total(self, points: Tensor) -> Tensor: ...

    def gradient(self, points: Tensor, dtype: torch.dtype | None = None) -> Tensor: ...

    def fast_energy(self, coordinates: Tensor) -> Tensor:
        """What HMC sees, compiled where it can be."""

    def fast_gradient(self, coordinates: Tensor) -> Tensor: ...

    def landscape(self, points: Tensor, vectors: Tensor, index: int) -> Landscape:
        """The sum against the eigenvalues of matrix `index`, whose eigenvectors are given."""
