"""Traces of words of up to four letters in several Hermitian matrices."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def _side_by_side(matrices: Tensor) -> Tensor:
    """(chains, M, N, N) to the block row [X₁ … X_M] of shape (chains, N, MN)."""
    return matrices.transpose(1, 2).flatten(2)


class _Words(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, phi: Tensor, quartic: Tensor, cubic: Tensor) -> tuple[Tensor, ...]:
        chains, count, n, _ = phi.shape
        row = _side_by_side(phi)
        blocks = torch.bmm(phi.flatten(1, 2), row).view(chains, count, n, count, n)
        products = blocks.transpose(2, 3).reshape(chains, count**2, n * n)  # X_i X_j
        mixed = quartic @ products
        ctx.save_for_backward(phi, row, products, mixed, cubic)

        fours = (torch.view_as_real(products) * torch.view_as_real(mixed)).sum((1, 2, 3))
        threes = (products @ phi.flatten(2).mH).flatten(1) @ cubic.T
        twos = products[..., :: n + 1].sum(-1).real.view(chains, count, count)
        return fours, threes.real, twos

    @staticmethod
    @once_differentiable
    def backward(
        ctx: Any, fours: Tensor, threes: Tensor, twos: Tensor
    ) -> tuple[Tensor, None, None]:
        phi, row, products, mixed, cubic = ctx.saved_tensors
        chains, count, n, _ = phi.shape
        flat = phi.flatten(2)
        # By cyclicity each of a word's letters gives the same term.
        blocks = (
            mixed.view(chains, count, count, n, n).transpose(2, 3).reshape(chains, count * n, -1)
        )
        gradient = torch.bmm(blocks, phi.flatten(1, 2)).view(flat.shape)
        gradient *= 4 * fours[:, None, None]
        weights = (threes.to(cubic.dtype) @ cubic).view(chains, count**2, count)
        gradient.baddbmm_(weights.mT, products, alpha=3)
        gradient.baddbmm_((twos + twos.mT).to(flat.dtype), flat)
        return gradient.view(phi.shape), None, None


def word_traces(phi: Tensor, quartic: Tensor, cubic: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Sums of traces of words in the matrices (chains, M, N, N). Differentiable once.

    The M² products X_i X_j serve every word, and the gradient takes M² more.

    Args:
        quartic: from `quartic_table`.
        cubic: from `cubic_table`.

    Returns:
        Σ a_ijkl tr X_iX_jX_kX_l (chains,), Σ b_ijkl tr X_iX_jX_k (chains, l), and
        tr X_iX_j (chains, M, M). The gradient is right up to an anti-Hermitian part.
    """
    fours, threes, twos = _Words.apply(phi, quartic.to(phi.dtype), cubic.to(phi.dtype))
    return fours, threes, twos


def quartic_table(a: Tensor) -> Tensor:
    """For the real part of Σ a_ijkl tr X_iX_jX_kX_l: made cyclic, and equal to its own conjugate."""
    a = (a + a.permute(3, 2, 1, 0).conj()) / 2
    a = (a + a.permute(1, 2, 3, 0) + a.permute(2, 3, 0, 1) + a.permute(3, 0, 1, 2)) / 4
    return a.permute(3, 2, 0, 1).reshape(len(a) ** 2, -1)  # tr(X_iX_j (X_lX_k)†)


def cubic_table(b: Tensor) -> Tensor:
    """For the real part of Σ_ijk b_ijkl tr X_iX_jX_k, for each l; likewise made cyclic and real."""
    b = (b + b.permute(2, 1, 0, 3).conj()) / 2
    b = (b + b.permute(1, 2, 0, 3) + b.permute(2, 0, 1, 3)) / 3
    return b.flatten(0, 2).T.contiguous()
