"""The repulsion Σ_{i≠j} log|λ_i − λ_j| of eigenvalues (B, N), and its derivative."""

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.kernels import repulsion as kernels
from torchmmc.backends.kernels.lanes import LANES


def _compiled(eigenvalues: Tensor) -> bool:
    return eigenvalues.is_cpu


def _in_lanes(eigenvalues: Tensor, force: bool) -> Tensor:
    count, n = eigenvalues.shape
    result, room = (
        np.empty((count, n if force else 1)),
        np.empty((2 * n * force, LANES), np.float32),
    )
    given = eigenvalues.detach().double().contiguous().numpy()
    kernels.of_spectra(given, np.empty((2 * n + 4, LANES)), room, result)
    return torch.from_numpy(result)


def log_repulsion(eigenvalues: Tensor) -> Tensor:
    """The repulsion (B,), which is −∞ where two eigenvalues are equal. It needs float64."""
    if not _compiled(eigenvalues):
        return plain_log_repulsion(eigenvalues)
    return _in_lanes(eigenvalues, force=False).view(-1)


def plain_log_repulsion(eigenvalues: Tensor) -> Tensor:
    differences = eigenvalues.unsqueeze(2) - eigenvalues.unsqueeze(1)
    differences.diagonal(dim1=1, dim2=2).fill_(1)
    return differences.abs_().log_().sum((1, 2))


def repulsion_force(eigenvalues: Tensor, dtype: torch.dtype) -> Tensor:
    """The gradient of the repulsion, with its sums in this precision."""
    if dtype != torch.float32:
        return 2 * inverse_differences(eigenvalues.to(dtype)).sum(2)
    if _compiled(eigenvalues):
        return _in_lanes(eigenvalues, force=True)
    # Only the differences are rounded, in units of a power of two near the spectrum's width.
    low, high = eigenvalues.detach().aminmax(dim=1, keepdim=True)
    x = eigenvalues.detach() / (width := (high - low + 1e-300).log2().round().exp2())
    gaps = torch.sub(x[:, :, None], x[:, None], out=x.new_empty(*x.shape, x.shape[1], dtype=dtype))
    gaps.reciprocal_().diagonal(dim1=1, dim2=2).zero_()
    return 2 * gaps.sum(2) / width


def inverse_differences(eigenvalues: Tensor) -> Tensor:
    """(B, N, N): 1 / (λ_i − λ_j), with zeros on the diagonal."""
    inverse = (eigenvalues.unsqueeze(-1) - eigenvalues.unsqueeze(-2)).reciprocal_()
    inverse.diagonal(dim1=-2, dim2=-1).zero_()
    return inverse
