"""The adjoint action ad X = [X, ·], from which fermions get their determinants."""

import torch
from torch import Tensor

from torchmmc.machine import require_memory


def adjoint(matrices: Tensor) -> Tensor:
    """ad X on traceless matrices: (..., N² − 1, N² − 1) for X of shape (..., N, N).

    The basis is orthonormal and the same for every X. So the map is linear, it keeps commutators,
    and it takes Hermitian matrices to Hermitian ones. Autograd follows it.
    """
    n = matrices.shape[-1]
    if (needed := 4 * matrices.element_size() * matrices.numel() * n**2) > 2**28:
        require_memory(needed, matrices.device, "lower model.N or run.chains")
    # It is in the `traceless_basis`. ad X sends the identity to zero from both sides.
    full, w = _on_all_matrices(matrices), _last_entries(n, matrices)
    rest, column, row = full[..., :-1, :-1], full[..., :-1, -1:], full[..., -1:, :-1]
    return rest + column * w + w[:, None] * (row + full[..., -1:, -1:] * w)


def traceless_basis(n: int, like: Tensor) -> Tensor:
    """(N² − 1, N²): real, orthonormal, traceless matrices, each flattened.

    They are the unit vectors, after a reflection that takes the identity to the last of those.
    """
    units = torch.eye(n * n, dtype=like.dtype, device=like.device)
    identity = units[:: n + 1].sum(0)
    return units[:-1] + _last_entries(n, like)[:, None] * (units[-1] - identity / n**0.5)


def _last_entries(n: int, like: Tensor) -> Tensor:
    return torch.eye(n, dtype=like.dtype, device=like.device).flatten()[:-1] / (n**0.5 - 1)


def _on_all_matrices(x: Tensor) -> Tensor:
    """X ⊗ 1 − 1 ⊗ Xᵀ."""
    n = x.shape[-1]
    full = x.new_zeros(*x.shape[:-2], n, n, n, n)
    full.diagonal(dim1=-3, dim2=-1).copy_(x.unsqueeze(-1))
    full.diagonal(dim1=-4, dim2=-2).sub_(x.mT.unsqueeze(-1))
    return full.view(*x.shape[:-2], n * n, n * n)
