"""The Pfaffian of antisymmetric matrices. Its square is their determinant."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torchmmc.errors import InputError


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
    return Pfaffian(root * (pfaffian_phase(matrix.detach()) * root.conj()).real.sign(), log / 2)


def is_antisymmetric(matrix: Tensor) -> bool:
    """Whether all finite matrices of a batch are antisymmetric, up to rounding."""
    misfits, sizes = (x.detach().abs().sum((-2, -1)) for x in (matrix + matrix.mT, matrix))
    return not (misfits > torch.finfo(matrix.dtype).eps ** 0.5 * sizes).any()


def pfaffian_phase(matrix: Tensor) -> Tensor:
    """Pf A / |Pf A|, by Householder's reflections, which need no pivots and so no branches.

    A reflection P takes the first column to α times its first axis. It has det P = −1, so Pf A is α
    times the Pfaffian of P A Pᵀ without its first two rows and columns.
    """
    rest, phases = matrix.reshape(-1, *matrix.shape[-2:]), []
    for _ in range(matrix.shape[-1] // 2):
        column = rest[:, 1:, :1]
        unit = _divided(column[:, :1], column[:, :1].abs(), 1)
        head = column[:, :1] + unit * column.norm(dim=1, keepdim=True)
        v = torch.cat([head, column[:, 1:]], 1)
        v = _divided(v, v.norm(dim=1, keepdim=True), 0)
        v, w = v[:, 1:], 2 * rest[:, 2:, 1:] @ v.conj()
        rest = torch.baddbmm(rest[:, 2:, 2:], torch.cat([v, w], 2), torch.cat([w, -v], 2).mT)
        phases.append(-unit)
    return torch.stack(phases).prod(0).view(matrix.shape[:-2])


def _divided(x: Tensor, size: Tensor, instead: float) -> Tensor:
    return torch.where(size > 0, x / size, instead)
