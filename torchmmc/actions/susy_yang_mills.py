"""Four-dimensional supersymmetric Yang–Mills theory, reduced to a point."""

from torch import Tensor

from torchmmc.actions.adjoint import BYTES_EACH, log_weyl_determinant
from torchmmc.actions.base import register_couplings, unbounded
from torchmmc.actions.built_in import BuiltIn
from torchmmc.hermitian import squared_norm
from torchmmc.machine import CPU, require_memory


class SusyYangMills(BuiltIn):
    """S = S_b − log |det M| for four traceless matrices, with

    S_b = N tr(mass · Σ X_μ²/2 − ¼ Σ_μν [X_μ, X_ν]²),  M = 1 ⊗ ad X₄ + i Σ_a σ_a ⊗ ad X_a.
    """

    mass: Tensor

    def __init__(self, N: int, mass: float = 1.0) -> None:
        super().__init__(N, matrices=4, traceless=True)
        register_couplings(self, mass=mass)
        if mass < 0:
            raise unbounded("model.mass must not be negative")
        require_memory(BYTES_EACH * (2 * self.N**2) ** 2, CPU, "lower model.N")

    def _bosonic(self, phi: Tensor) -> Tensor:
        rows = phi.flatten(1, 2)
        products = (rows @ rows.mH).view(-1, 4, self.N, 4, self.N)
        commutators = (products - products.transpose(1, 3)).flatten(3).flatten(1, 2)
        return self.N * (self.mass / 2 * squared_norm(rows) + squared_norm(commutators) / 4)

    def forward(self, phi: Tensor) -> Tensor:
        return self._bosonic(phi) - log_weyl_determinant(phi)

    def observables(self, phi: Tensor) -> dict[str, Tensor]:
        return {"bosonic_action": self._bosonic(phi) / self.N**2}
