"""Actions as a user would write them: a formula, with nothing declared."""

import torch
from torch import Tensor

import torchmmc


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1).real


def spin_matrices(n: int) -> Tensor:
    spin = (n - 1) / 2
    m = spin - torch.arange(n, dtype=torch.float64)
    raising = torch.diag((spin * (spin + 1) - m[1:] * (m[1:] + 1)).sqrt(), 1) + 0j
    return torch.stack([(raising + raising.mH) / 2, (raising - raising.mH) / 2j, torch.diag(m)])


class DenseSphere(torchmmc.Action):
    """N tr(−Σ [L_a, Φ]² + bΦ² + cΦ⁴), with dense L."""

    def __init__(self, N: int, b: float, c: float) -> None:
        super().__init__(N)
        self.b, self.c, self.spins = b, c, spin_matrices(N)

    def forward(self, phi: Tensor) -> Tensor:
        square = phi @ phi
        total = self.b * trace(square) + self.c * trace(square @ square)
        for spin in self.spins:
            commutator = spin @ phi - phi @ spin
            total = total - trace(commutator @ commutator)
        return self.N * total


class ExternalField(torchmmc.Action):
    """N tr(EΦ² + Φ⁴/4), with E = diag(1, 4, 9, …)."""

    def __init__(self, N: int) -> None:
        super().__init__(N)
        self.field = torch.diag(torch.arange(1, N + 1, dtype=torch.float64) ** 2) + 0j

    def forward(self, phi: Tensor) -> Tensor:
        square = phi @ phi
        return self.N * (trace(self.field @ square) + trace(square @ square) / 4)
