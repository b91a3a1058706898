"""The repulsion Σ_{i≠j} log|λ_i − λ_j| of eigenvalues (B, N), and its derivative."""

import torch
from torch import Tensor

# Logarithms cost far more than products, so this many differences share one.
# Their product stays in range for differences between 1e-19 and 1e19.
_FACTORS = 16
# Below this many pairs in all, the number of operations costs more than their size.
_FEW_PAIRS = 2**16


def log_repulsion(eigenvalues: Tensor) -> Tensor:
    """(B,), and −∞ where two eigenvalues are equal. Needs float64."""
    batch, n = eigenvalues.shape
    if batch * n * n < _FEW_PAIRS:
        differences = eigenvalues.unsqueeze(2) - eigenvalues.unsqueeze(1)
        differences.diagonal(dim1=1, dim2=2).fill_(1)
        return differences.abs_().log_().sum((1, 2))
    # Around a ring, the neighbours at distance 1 … n/2 meet every pair once,
    # except that for even n the opposite pairs are met twice.
    ring = torch.cat([eigenvalues.T, eigenvalues.T[: n // 2]]).contiguous()
    neighbours = ring.unfold(0, n, 1).transpose(1, 2)[1:]
    logs = torch.zeros_like(ring[:n])
    if n % 2 == 0:
        logs.add_((ring[:n] - neighbours[-1]).abs_().log_(), alpha=0.5)
    for first in range(0, (n - 1) // 2, _FACTORS):
        block = neighbours[first : min(first + _FACTORS, (n - 1) // 2)]
        differences = torch.sub(ring[:n], block, out=ring.new_empty(len(block), n, batch))
        logs += differences.prod(0).abs_().log_()
    return 2 * logs.sum(0)


def inverse_differences(eigenvalues: Tensor) -> Tensor:
    """(B, N, N): 1 / (λ_i − λ_j), with zeros on the diagonal."""
    inverse = (eigenvalues.unsqueeze(-1) - eigenvalues.unsqueeze(-2)).reciprocal_()
    inverse.diagonal(dim1=-2, dim2=-1).zero_()
    return inverse
