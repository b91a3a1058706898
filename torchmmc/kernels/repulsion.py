"""The repulsion Σ_{i≠j} log|λ_i − λ_j| of eigenvalues (B, N), and its derivative."""

import torch
from torch import Tensor

from torchmmc.kernels import jit_eigenvalues


def _compiled(eigenvalues: Tensor) -> bool:
    return eigenvalues.is_cpu


def log_repulsion(eigenvalues: Tensor) -> Tensor:
    """(B,), and −∞ where two eigenvalues are equal. Needs float64."""
    if not _compiled(eigenvalues):
        return plain_log_repulsion(eigenvalues)
    result = eigenvalues.new_empty(len(eigenvalues))
    jit_eigenvalues.log_repulsion(eigenvalues.detach().contiguous().numpy(), result.numpy())
    return result


def plain_log_repulsion(eigenvalues: Tensor) -> Tensor:
    differences = eigenvalues.unsqueeze(2) - eigenvalues.unsqueeze(1)
    differences.diagonal(dim1=1, dim2=2).fill_(1)
    return differences.abs_().log_().sum((1, 2))


def repulsion_force(eigenvalues: Tensor, dtype: torch.dtype) -> Tensor:
    """The gradient of the repulsion, with its sums in this precision."""
    if not (_compiled(eigenvalues) and dtype == torch.float32):
        return 2 * inverse_differences(eigenvalues.to(dtype)).sum(2)
    result = eigenvalues.new_empty(eigenvalues.shape)
    jit_eigenvalues.repulsion_forces(eigenvalues.contiguous().numpy(), result.numpy())
    return result


def inverse_differences(eigenvalues: Tensor) -> Tensor:
    """(B, N, N): 1 / (λ_i − λ_j), with zeros on the diagonal."""
    inverse = (eigenvalues.unsqueeze(-1) - eigenvalues.unsqueeze(-2)).reciprocal_()
    inverse.diagonal(dim1=-2, dim2=-1).zero_()
    return inverse
