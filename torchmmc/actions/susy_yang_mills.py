"""Supersymmetric Yang–Mills theory, reduced to a point. With ten matrices it is the IKKT model."""

from torch import Tensor

from torchmmc.actions.base import register_couplings, unbounded
from torchmmc.actions.supersymmetric import WORDS, Supersymmetric
from torchmmc.errors import InputError
from torchmmc.hermitian import commutator_squares, squared_norm


class SusyYangMills(Supersymmetric):
    """S = S_b − log det M for 4 or 6 traceless matrices, and S_b − log Pf M for 3 or 10, with

    S_b = N tr(mass · Σ X_μ²/2 − ¼ Σ_μν [X_μ, X_ν]²),  M = Σ_μ Γ_μ ⊗ i ad X_μ.
    """

    mass: Tensor

    def __init__(self, N: int, mass: float = 1.0, matrices: int = 4) -> None:
        super().__init__(N, matrices=matrices, traceless=True)
        register_couplings(self, mass=mass)
        if self.matrices not in WORDS:
            raise InputError(f"supersymmetry needs model.matrices of 3, 4, 6 or 10, not {matrices}")
        if mass < 0:
            raise unbounded("model.mass must not be negative")
        if mass == 0 and self.matrices == 3:
            raise unbounded("with three matrices, model.mass must be greater than 0")
        self._add_fermions()

    def _bosonic(self, phi: Tensor) -> Tensor:
        return self.N / 2 * (self.mass * squared_norm(phi).sum(1) + commutator_squares(phi))
