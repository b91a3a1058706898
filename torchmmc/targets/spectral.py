"""The density exp(−A) of the eigenvalues, for an action that sees nothing else."""

from functools import cached_property

import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.kernels.repulsion import inverse_differences, log_repulsion
from torchmmc.kernels.traces import monomials
from torchmmc.machine import CPU
from torchmmc.targets.landscape import Landscape
from torchmmc.targets.potential import Potential


class SpectralTarget:
    def __init__(self, potential: Potential, force_dtype: torch.dtype) -> None:
        self.potential = potential
        self.force_dtype = force_dtype
        self.orders = torch.arange(potential.degree, device=potential.device).double() + 1
        self.landscape = Landscape(potential.of_eigenvalues, potential.after_hops)

    @cached_property
    def slopes(self) -> tuple[Array, ...] | None:
        """(a, B) with ∂S/∂t = a + tB, if S is of that form and the compiled kernels can run."""
        affine = self.potential.affine if self.potential.device == CPU else None
        return affine and tuple(part.contiguous().numpy() for part in affine)

    def free_energy(self, eigenvalues: Tensor) -> Tensor:
        """A = S − Σ_{i≠j} log|λ_i − λ_j|."""
        return self.potential.of_eigenvalues(eigenvalues) - log_repulsion(eigenvalues)

    def action_gradient(self, eigenvalues: Tensor) -> Tensor:
        powers = monomials(eigenvalues, self.potential.degree)
        weights = self.potential.slopes(powers.sum(2).T)[:, 1:] * self.orders
        return (weights.T.unsqueeze(2) * powers[:-1]).sum(0)

    def free_energy_gradient(self, eigenvalues: Tensor) -> Tensor:
        repulsion = inverse_differences(eigenvalues.to(self.force_dtype)).sum(2)
        return self.action_gradient(eigenvalues).sub_(repulsion, alpha=2)
