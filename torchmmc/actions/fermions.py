"""Fermions that are integrated out, and leave a determinant or a Pfaffian of their operator M."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from torchmmc import checks
from torchmmc.actions.adjoint import traceless_basis
from torchmmc.actions.pfaffian import pfaffian_phase
from torchmmc.errors import InputError
from torchmmc.machine import CPU, require_memory

Operator = Callable[[Tensor, Tensor], Tensor]

_BYTES_EACH = 96  # for an entry of M: the matrix, its factors, its inverse and their gradients
_CUT = 0.9 * math.pi  # a determinant with a larger phase may have come round from the other side


@dataclass(frozen=True)
class Fermions:
    """The fermions of an action, which multiply its weight by det(M)^power.

    The action's `dirac(phi, psi)` gives Mψ.

    Attributes:
        shape: that of one chain's ψ.
        pfaffian: whether M is antisymmetric, and the factor is Pf(M)^power.
        traceless: whether the last two axes of ψ are those of a traceless matrix.
    """

    shape: Sequence[int]
    power: float = 1
    pfaffian: bool = False
    traceless: bool = False

    def __post_init__(self) -> None:
        lengths = self.shape if isinstance(self.shape, Sequence) else [self.shape]
        shape = tuple(checks.whole("a length in the fermions' shape", n, 1) for n in lengths)
        vars(self).update(shape=shape, power=checks.finite("the fermions' power", self.power))
        checks.flag("pfaffian", self.pfaffian)
        if checks.flag("traceless", self.traceless) and not self.are_matrices:
            raise InputError(f"traceless fermions need a shape that ends in (N, N), not {shape}")
        if self.pfaffian and self.width % 2:
            raise InputError(
                f"the Pfaffian of fermions with {self.width} components is zero; it needs an even "
                "number of them"
            )

    def require_memory(self) -> None:
        """Refuse a dense matrix that cannot fit."""
        require_memory(_BYTES_EACH * self.width**2, CPU, "lower model.N")

    @property
    def are_matrices(self) -> bool:
        return len(self.shape) > 1 and self.shape[-1] == self.shape[-2] > 1

    @property
    def _spins(self) -> int:
        """How many matrices ψ consists of."""
        return math.prod(self.shape[:-2])

    @property
    def width(self) -> int:
        """The number of independent components of ψ."""
        return math.prod(self.shape) - self.traceless * self._spins

    @property
    def exponent(self) -> float:
        """The power of |det M| in the weight."""
        return self.power / (1 + self.pfaffian)

    def image(self, dirac: Operator, phi: Tensor, vectors: Tensor) -> Tensor:
        """Mψ, with ψ and the result as components (chains, width) in an orthonormal basis."""
        basis = traceless_basis(self.shape[-1], phi) if self.traceless else None
        psi = vectors if basis is None else vectors.reshape(-1, len(basis)) @ basis
        shape = (len(phi), *self.shape)
        result = dirac(phi, psi.reshape(shape))
        if not isinstance(result, Tensor) or result.shape != shape:
            given = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise InputError(f"it must return a tensor with the shape {shape} of psi, not {given}")
        result = result.to(phi.dtype)
        result = result if basis is None else result.reshape(-1, basis.shape[1]) @ basis.T
        return result.reshape(-1, self.width)

    def matrix(self, dirac: Operator, phi: Tensor) -> Tensor:
        """M (chains, width, width), from what the operator does to each vector of the basis."""
        units = torch.eye(self.width, dtype=phi.dtype, device=phi.device).repeat(len(phi), 1)
        images = self.image(dirac, phi.repeat_interleave(self.width, 0), units)
        return images.view(-1, self.width, self.width).mT

    def under_the_trace(self, matrix: Tensor) -> Tensor:
        """The form Σ tr(ψ Mχ) of matrices ψ and χ, which pairs each entry with its transpose."""
        n = self.shape[-1]
        swapped = torch.arange(n * n, device=matrix.device).view(n, n).T.flatten()
        rows = matrix.unflatten(1, (self._spins, -1))
        return rows[:, :, swapped[: rows.shape[2]]].flatten(1, 2)

    def log_modulus(self, matrix: Tensor) -> Tensor:
        """The log of the modulus of the fermions' factor."""
        return self.exponent * cast(Tensor, torch.linalg.slogdet(matrix).logabsdet)

    def sign(self, matrix: Tensor, by_trace: bool) -> Tensor:
        """The determinant or the Pfaffian, over its modulus.

        A Pfaffian `by_trace` is that of the form `under_the_trace`, in a basis of Hermitian
        matrices. Each of them that is not real gives it a factor i.
        """
        if not self.pfaffian:
            return cast(Tensor, torch.linalg.slogdet(matrix).sign)
        if not by_trace:
            return pfaffian_phase(matrix)
        imaginary = self._spins * math.comb(self.shape[-1], 2)
        return 1j ** (imaginary % 4) * pfaffian_phase(self.under_the_trace(matrix))

    def phase(self, matrix: Tensor, by_trace: bool) -> Tensor:
        """The factor's phase θ. It is NaN where a power that is not whole leaves it open."""
        angles = self.sign(matrix, by_trace).angle()
        return (self.power * angles).where((angles.abs() < _CUT) | (self.power % 1 == 0), torch.nan)
