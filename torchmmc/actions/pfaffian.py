"""The Pfaffian of antisymmetric matrices. Its square is their determinant."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchmmc.errors import InputError
from torchmmc.threads import LARGEST_THREADED_LU


class Pfaffian(NamedTuple):
    """Pf A = sign · exp(logabs), where the sign of a complex A is a phase."""

    sign: Tensor
    logabs: Tensor


def pfaffian(matrix: Tensor) -> Pfaffian:
    """The phase and the log of the modulus of Pf A, for antisymmetric A of shape (..., n, n).

    As in `torch.linalg.slogdet`, a Pfaffian of zero has the sign 0 and the logarithm −inf.
    """
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"pfaffian needs square matrices, not the shape {tuple(matrix.shape)}")
    # The compiler may not see a value, and follows only formulas that have run without it.
    if not (is_in_torch_dispatch_mode() or is_antisymmetric(matrix)):
        raise InputError("pfaffian needs antisymmetric matrices, with Aᵀ = −A")
    if matrix.shape[-1] % 2:
        zero = matrix.new_zeros(matrix.shape[:-2])
        return Pfaffian(zero, zero.real.log())
    squared, log = torch.linalg.slogdet(matrix)
    # The determinant gives the value and the gradient, and elimination only chooses the root.
    root = squared.sqrt()
    sign = (pfaffian_phase(matrix.detach()) * root.conj()).real.sign()
    return Pfaffian(root * sign.to(log.dtype), log / 2)


def is_antisymmetric(matrix: Tensor) -> bool:
    """Whether all finite matrices of a batch are antisymmetric, up to rounding."""
    misfits, sizes = (x.detach().abs().sum((-2, -1)) for x in (matrix + matrix.mT, matrix))
    return not (misfits > torch.finfo(matrix.dtype).eps ** 0.5 * sizes).any()


def pfaffian_phase(matrix: Tensor) -> Tensor:
    """Pf A / |Pf A|, or zero, with no pivots and so no branches.

    The Pfaffian of [[A, B], [−Bᵀ, D]] is that of A times that of D + BᵀA⁻¹B, so each halving
    doubles the batch. Random phases and a Fourier transform first make every such A regular.
    """
    n = matrix.shape[-1]
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, n)
    units = torch.as_tensor(np.exp(1j * angles), device=matrix.device)
    determinant = np.exp(1j * angles.sum()) * (-1j) ** ((n - 1) * (3 * n - 2) // 2 % 4)
    parts = torch.fft.fft2(matrix.reshape(-1, n, n) * torch.outer(units, units), norm="ortho")
    while n > 2:
        if n % 4:  # a further block with the Pfaffian one
            parts, n = pad(parts, (0, 2, 0, 2)), n + 2
            parts[:, -2, -1], parts[:, -1, -2] = 1, -1
        n //= 2
        a, b, d = parts[:, :n, :n], parts[:, :n, n:], parts[:, n:, n:]
        count = 1 if n > LARGEST_THREADED_LU else len(a)
        pairs = zip(a.split(count), b.split(count), strict=True)
        solutions = torch.cat([torch.linalg.solve_ex(*pair).result for pair in pairs])
        parts = torch.cat([a, torch.baddbmm(d, b.mT, solutions)])
        parts = parts - parts.mT  # rounding must not leave it any symmetric part
    factors = parts[:, 0, 1].view(-1, *matrix.shape[:-2])
    phases = torch.where(factors.abs() > 0, factors / factors.abs(), 0)
    return phases.prod(0) / complex(determinant)
