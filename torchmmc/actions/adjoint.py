"""The adjoint action ad X = [X, ·], from which fermions get their determinants."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchmmc.machine import require_memory

_ENTRIES = 2**23  # of the determinants that are factorised together
BYTES_EACH = 80  # for an entry of a determinant: the matrix, its factors and a solve


def adjoint(matrices: Tensor) -> Tensor:
    """ad X on traceless matrices: (..., N² − 1, N² − 1) for X of shape (..., N, N).

    The basis is orthonormal and the same for every X. So the map is linear, it keeps commutators,
    and it takes Hermitian matrices to Hermitian ones. Autograd follows it.
    """
    n = matrices.shape[-1]
    if (needed := 4 * matrices.element_size() * matrices.numel() * n**2) > 2**28:
        require_memory(needed, matrices.device, "lower model.N or run.chains")
    full = _on_all_matrices(matrices)
    # A reflection takes the identity, which ad X sends to zero from both sides, to the last axis.
    w = torch.eye(n, dtype=full.dtype, device=full.device).flatten()[:-1] / (n**0.5 - 1)
    rest, column, row = full[..., :-1, :-1], full[..., :-1, -1:], full[..., -1:, :-1]
    return rest + column * w + w[:, None] * (row + full[..., -1:, -1:] * w)


def _on_all_matrices(x: Tensor) -> Tensor:
    """X ⊗ 1 − 1 ⊗ Xᵀ."""
    n = x.shape[-1]
    full = x.new_zeros(*x.shape[:-2], n, n, n, n)
    full.diagonal(dim1=-3, dim2=-1).copy_(x.unsqueeze(-1))
    full.diagonal(dim1=-4, dim2=-2).sub_(x.mT.unsqueeze(-1))
    return full.view(*x.shape[:-2], n * n, n * n)


def _operator(blocks: Tensor) -> Tensor:
    """[[ad A, −ad B†], [ad B, ad A†]] for `blocks` (A, B), with 1 on the identity's two modes."""
    chains, _, n, _ = blocks.shape
    a, b = blocks.unbind(1)
    x = torch.stack([a, -b.mH, b, a.mH], 1).view(chains, 2, 2, n, n)
    full = x.new_zeros(chains, 2, n, n, 2, n, n)
    full.diagonal(dim1=3, dim2=6).copy_(x.transpose(2, 3).unsqueeze(-1))
    full.diagonal(dim1=2, dim2=5).sub_(x.mT.transpose(2, 3).unsqueeze(-1))
    full.diagonal(0, 2, 3).diagonal(0, 3, 4).diagonal(0, 1, 2).add_(1 / n)
    return full.view(chains, 2 * n * n, -1)


class _LogDeterminant(torch.autograd.Function):
    """log |det| of the operator, whose value and gradient come from one LU factorisation.

    Charge conjugation relates the inverse's right half to its left, so one is solved for.
    """

    @staticmethod
    def forward(ctx: Any, blocks: Tensor) -> Tensor:
        n, values, gradients = blocks.shape[-1], [], []
        for part in blocks.split(max(_ENTRIES // (4 * n**4), 1)):
            if not ctx.needs_input_grad[0]:
                values.append(torch.linalg.slogdet(_operator(part)).logabsdet)
            else:
                factors, pivots, _ = torch.linalg.lu_factor_ex(_operator(part))
                values.append(factors.diagonal(dim1=1, dim2=2).abs().log().sum(1))
                half = torch.eye(2 * n * n, n * n, dtype=part.dtype, device=part.device)
                rows = torch.linalg.lu_solve(factors, pivots, half.expand(len(part), -1, -1))
                rows = rows.unflatten(1, (2, n, n)).unflatten(-1, (n, n))
                left = rows.diagonal(dim1=3, dim2=5).sum(-1)
                gradients.append(left - rows.diagonal(dim1=2, dim2=4).sum(-1).mT)
        if gradients:
            # The inverse's left blocks meet the operator's upper ones, A and −B†.
            upper, lower = torch.cat(gradients).unbind(1)
            ctx.gradient = 2 * torch.stack([upper.mH, -lower], 1)
        return torch.cat(values)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> Tensor:
        gradient: Tensor = weights[:, None, None, None] * ctx.gradient
        return gradient


def log_weyl_determinant(phi: Tensor) -> Tensor:
    """log |det(1 ⊗ ad X₄ + i Σ_a σ_a ⊗ ad X_a)| for Hermitian (chains, 4, N, N)."""
    x1, x2, x3, x4 = phi.unbind(1)
    result: Tensor = _LogDeterminant.apply(torch.stack([x4 + 1j * x3, 1j * x1 - x2], 1))
    return result
