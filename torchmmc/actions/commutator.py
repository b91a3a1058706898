"""Matrices coupled through their commutators: the Hoppe model and bosonic Yang–Mills."""

from torch import Tensor

from torchmmc import checks
from torchmmc.actions.base import register_couplings, unbounded
from torchmmc.actions.built_in import BuiltIn
from torchmmc.hermitian import commutator_squares, squared_norm


class Commutator(BuiltIn):
    """S = N tr(mass · Σ X_i²/2 + quartic · Σ X_i⁴/4 − coupling · Σ_{i<j} [X_i, X_j]²/2).

    With mass = quartic = 0 the action does not see the traces, and the matrices are traceless.
    """

    mass: Tensor
    quartic: Tensor
    coupling: Tensor

    def __init__(self, N: int, matrices: int, mass: float, quartic: float, coupling: float) -> None:
        matrices = checks.whole("model.matrices", matrices, 2)
        super().__init__(N, matrices=matrices, traceless=bool(mass == 0 and quartic == 0))
        register_couplings(self, mass=mass, quartic=quartic, coupling=coupling)
        _require_normalisable(self.N, matrices, mass, quartic, coupling)
        self.has_quartic = bool(quartic != 0)

    def forward(self, phi: Tensor) -> Tensor:
        total = self.coupling / 2 * commutator_squares(phi)
        total = total + self.mass / 2 * squared_norm(phi).sum(1)
        if self.has_quartic:
            total = total + self.quartic / 4 * squared_norm(phi @ phi).sum(1)
        return self.N * total


def _require_normalisable(n: int, count: int, mass: float, quartic: float, coupling: float) -> None:
    # −tr [X, Y]² ≤ 2 (tr X⁴ + tr Y⁴), with equality for anticommuting matrices.
    least = 4 * (count - 1) * max(-coupling, 0)
    if quartic > least:
        return
    if quartic < 0 or coupling < 0:
        raise unbounded(f"model.quartic must be greater than {least:g} at this model.coupling")
    if mass < 0 or (mass == 0 and coupling == 0):
        raise unbounded("with model.quartic=0, model.mass must be greater than 0")
    # Without a mass, only fluctuations hold the matrices back from commuting at any size.
    if mass == 0 and n * (count - 2) <= count:
        raise unbounded(
            "with model.mass=0 and model.quartic=0, model.matrices must be at least 3 "
            "and model.N greater than matrices / (matrices − 2)"
        )
