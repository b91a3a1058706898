"""Quadratic forms tr ΦKΦ whose operator K is a three-point stencil along each diagonal of Φ."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchmmc.machine import CPU, require_memory


class Stencil(torch.nn.Module):
    """tr ΦKΦ = scale · (‖[D, Φ]‖² + ‖[E, Φ]‖²) + tr WΦ².

    D and W are real diagonal matrices, and the ladder E has only the real entries E[i, i+1].
    K then has real coefficients, so it acts alike on complex and on packed matrices.
    """

    diagonal: Tensor
    ladder: Tensor
    weight: Tensor
    scale: Tensor
    centre: Tensor
    links: Tensor

    def __init__(self, diagonal: Tensor, ladder: Tensor, weight: Tensor, scale: Tensor) -> None:
        super().__init__()
        ends = (pad(ladder, (1, 0)) ** 2 + pad(ladder, (0, 1)) ** 2) * scale + weight
        centre = scale * (diagonal[:, None] - diagonal) ** 2 + (ends[:, None] + ends) / 2
        self.register_buffer("diagonal", diagonal)
        self.register_buffer("ladder", ladder)
        self.register_buffer("weight", weight)
        self.register_buffer("scale", scale)
        self.register_buffer("centre", centre)
        self.register_buffer("links", -scale * ladder[:, None] * ladder)

    def forward(self, matrix: Tensor) -> Tensor:
        """KΦ, in O(N²)."""
        result = self.centre * matrix
        result[..., 1:, 1:].addcmul_(self.links, matrix[..., :-1, :-1])
        result[..., :-1, :-1].addcmul_(self.links, matrix[..., 1:, 1:])
        return result

    def form(self, packed: Tensor) -> Tensor:
        """tr ΦKΦ."""
        return (packed * self(packed)).sum((-2, -1))

    def in_eigenbasis(self, vectors: Tensor) -> Tensor:
        """The real symmetric Q (B, N, N) with tr ΦKΦ = λᵀQλ for Φ = U diag(λ) U†."""
        generators = [vectors[:, :-1].mH @ (self.ladder[:, None] * vectors[:, 1:])]
        generators.append(vectors.mH @ (self.diagonal[:, None] * vectors))
        # ‖[G, Φ]‖² = Σ_ab |(U†GU)_ab|² (λ_a − λ_b)²
        bonds = self.scale * sum(g.real**2 + g.imag**2 for g in generators)
        bonds = bonds + bonds.mT
        onsite = self.weight @ (vectors.real**2 + vectors.imag**2)
        return torch.diag_embed(bonds.sum(-1) + onsite) - bonds

    def lowest_eigenvalue(self) -> float:
        """The lowest eigenvalue of K.

        K has N tridiagonal blocks. Block d holds the entries (i, (i + d) mod N) of Φ.
        """
        n = len(self.centre)
        rows = torch.arange(n, device=self.centre.device)
        entries = rows * n + (rows + rows[:, None]) % n
        links = pad(self.links, (0, 1, 0, 1)).flatten()[entries][:, :-1]
        blocks = torch.diag_embed(self.centre.flatten()[entries])
        return float(torch.linalg.eigvalsh(blocks + torch.diag_embed(links, -1)).min())


def sites(n: int) -> Tensor:
    """0, 1, … N − 1, from which to build a stencil, once it is known that it will fit."""
    require_memory(6 * 8 * n**2, CPU, "lower model.N")
    return torch.arange(n, dtype=torch.float64, device=CPU)
