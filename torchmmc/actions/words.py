"""Traces of words of up to four letters in several Hermitian matrices, in real arithmetic.

`pack` extends to any complex B as Re B + Im B. For Hermitian X = S + iA,

    pack(XB) = S pack(B) + A pack(B†)ᵀ
    pack(BX) = pack(B) S + pack(B†)ᵀ A
    pack(iB) = pack(B†)ᵀ.

With the products X_iX_j as the blocks of one matrix, B → pack(B†)ᵀ is that matrix's transpose.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def _listed(blocks: Tensor, count: int) -> Tensor:
    """Cut matrices (chains, MN, MN) into their blocks (chains, M², N²)."""
    chains, n = len(blocks), blocks.shape[1] // count
    return blocks.view(chains, count, n, count, n).transpose(2, 3).reshape(chains, count**2, n * n)


class _Words(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, packed: Tensor, quartic: Tensor, cubic: Tensor) -> tuple[Tensor, ...]:
        chains, count, n, _ = packed.shape
        stack, transposed = packed.flatten(1, 2), packed.mT.contiguous().flatten(1, 2)
        real = (stack + transposed).mul_(0.5)
        imaginary = stack - real
        blocks = torch.bmm(real, transposed.mT).baddbmm_(imaginary, stack.mT)
        products = basis = _listed(blocks, count)
        if quartic.shape[1] > count**2:  # complex coefficients also need i X_iX_j
            basis = torch.cat([products, _listed(blocks.mT.contiguous(), count)], dim=1)
        mixed = quartic @ basis
        ctx.save_for_backward(packed, real, imaginary, basis, mixed, cubic)

        fours = (products * mixed).sum((1, 2))
        threes = (basis @ packed.flatten(2).mT).flatten(1) @ cubic.T
        twos = products[..., :: n + 1].sum(-1).view(chains, count, count)
        return fours, threes, twos

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, fours: Tensor, threes: Tensor, twos: Tensor) -> tuple[Any, ...]:
        packed, real, imaginary, basis, mixed, cubic = ctx.saved_tensors
        chains, count, n, _ = packed.shape
        flat = packed.flatten(2)
        # By cyclicity each letter of a word gives the same term.
        blocks = mixed.view(chains, count, count, n, n).transpose(2, 3).flatten(3).flatten(1, 2)
        gradient = torch.bmm(blocks, real).baddbmm_(blocks.mT, imaginary).view(flat.shape)
        gradient *= 4 * fours[:, None, None]
        gradient.baddbmm_((threes @ cubic).view(chains, -1, count).mT, basis, alpha=3)
        gradient.baddbmm_(twos + twos.mT, flat)
        return gradient.view(packed.shape), None, None


def word_traces(packed: Tensor, quartic: Tensor, cubic: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Sums of traces of words in packed matrices (chains, M, N, N). Differentiable once.

    The M² products X_iX_j serve every word, and the gradient takes M² more.

    Args:
        quartic, cubic: from `word_tables`.

    Returns:
        Re Σ a_ijkl tr X_iX_jX_kX_l (chains,), Re Σ_ijk b_ijkl tr X_iX_jX_k (chains, l), and
        tr X_iX_j (chains, M, M).
    """
    tables = quartic.to(packed.dtype), cubic.to(packed.dtype)
    fours, threes, twos = _Words.apply(packed.contiguous(), *tables)
    return fours, threes, twos


def word_tables(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Real tables for complex coefficients (M, M, M, M), once made cyclic and their sums real."""
    count = len(a)
    a = (a + a.permute(3, 2, 1, 0).conj()) / 2
    a = (a + a.permute(1, 2, 3, 0) + a.permute(2, 3, 0, 1) + a.permute(3, 0, 1, 2)) / 4
    a = a.transpose(0, 1).reshape(count**2, count**2)  # tr((X_jX_i)† X_kX_l)
    b = (b + b.permute(2, 1, 0, 3).conj()) / 2
    b = (b + b.permute(1, 2, 0, 3) + b.permute(2, 0, 1, 3)) / 3
    b = b.flatten(0, 2).T
    if a.imag.any() or b.imag.any():
        return torch.cat([a.real, a.imag], dim=1), torch.cat([b.real, b.imag], dim=1)
    return a.real.contiguous(), b.real.contiguous()
