"""The IKKT model with the mass deformation that keeps its supersymmetry."""

import torch
from torch import Tensor

from torchmmc import checks
from torchmmc.actions.base import register_couplings
from torchmmc.actions.spheres import fuzzy_spheres, triple
from torchmmc.actions.supersymmetric import Supersymmetric, twisted
from torchmmc.hermitian import commutator_squares, squared_norm


class PolarisedIkkt(Supersymmetric):
    """S = S_b − log Pf M for ten traceless matrices, with i ≤ 3 < p and

    S_b = tr(−¼ Σ_μν [X_μ, X_ν]² + iΩ X₁[X₂, X₃] + (3Ω²/64) Σ X_i² + (Ω²/64) Σ X_p²),
    M = Σ_μ Γ_μ ⊗ i ad X_μ + (Ω/4) Γ₁Γ₂Γ₃.
    """

    omega: Tensor

    def __init__(self, N: int, omega: float = 5.0) -> None:
        super().__init__(N, matrices=10, traceless=True)
        register_couplings(self, omega=checks.positive("model.omega", omega))
        self._add_fermions()

    def _bosonic(self, phi: Tensor) -> Tensor:
        squares = squared_norm(phi)
        masses = self.omega**2 / 64 * (3 * squares[:, :3].sum(1) + squares[:, 3:].sum(1))
        return commutator_squares(phi) / 2 - 2 * self.omega * triple(phi) + masses

    def _dirac(self, phi: Tensor, psi: Tensor) -> Tensor:
        return super()._dirac(phi, psi) + self.omega / 4 * twisted(self._gammas, psi)

    def _fermion_matrix(self, phi: Tensor) -> Tensor:
        one, two, three = self._gammas[:3].to(phi.dtype)
        unit = torch.eye(self.N**2 - 1, dtype=phi.dtype, device=phi.device)
        return super()._fermion_matrix(phi) + torch.kron(self.omega / 4 * one @ two @ three, unit)

    def observables(self, phi: Tensor) -> dict[str, Tensor]:
        return super().observables(phi) | {"myers": 2 * triple(phi) / self.N}

    def starts(self) -> dict[str, Tensor]:
        """The fuzzy spheres X_i = (3Ω/8) J_i."""
        return fuzzy_spheres(self.N, 3 * self.omega / 8, self.matrices)
