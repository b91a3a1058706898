"""What the scalar field theories on fuzzy spaces share."""

from torch import Tensor

from torchmmc.actions.base import unbounded
from torchmmc.actions.built_in import BuiltIn
from torchmmc.actions.stencil import Stencil
from torchmmc.hermitian import hermitian_part, pack
from torchmmc.spaces.traces import matrix_traces


class ScalarField(BuiltIn):
    """S = tr ΦKΦ + potential(t), where K is `stencil` and t[..., k] = tr Φ^k up to k = 4."""

    degree = 4
    stencil: Stencil

    def potential(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, phi: Tensor) -> Tensor:
        kinetic = self.stencil.form(pack(hermitian_part(phi)))
        return kinetic + self.potential(matrix_traces(phi, self.degree))

    def require_bounded(self, quadratic: float, quartic: float, key: str) -> None:
        """Refuse a potential N (quadratic · t₂ + quartic · t₄) that does not confine Φ."""
        if quartic > 0:
            return
        lowest = self.stencil.lowest_eigenvalue() if quartic == 0 else -float("inf")
        if lowest + self.N * quadratic <= 1e-12 * float(self.stencil.centre.abs().max()):
            raise unbounded(f"model.{key} must be greater than 0, not {quartic}")
