"""Scalar field theory on the fuzzy sphere."""

import torch
from torch import Tensor

from torchmmc.actions.base import register_couplings
from torchmmc.actions.scalar_field import ScalarField
from torchmmc.actions.stencil import Stencil, sites


class FuzzySphere(ScalarField):
    """S = N tr(kinetic · ΦΔΦ + b Φ² + c Φ⁴).

    Δ = Σ_a [L_a, [L_a, ·]] with the L_a of spin (N − 1)/2, so its spectrum is l(l + 1).
    """

    b: Tensor
    c: Tensor
    kinetic: Tensor

    def __init__(self, N: int, b: float, c: float, kinetic: float = 1.0) -> None:
        super().__init__(N)
        register_couplings(self, b=b, c=c, kinetic=kinetic)
        spin = (self.N - 1) / 2
        m = spin - sites(self.N)
        # tr ΦΔΦ = ‖[L₃, Φ]‖² + ‖[L₊, Φ]‖²
        self.stencil = Stencil(
            diagonal=m,
            ladder=(spin * (spin + 1) - m[1:] * (m[1:] + 1)).sqrt(),
            weight=torch.zeros_like(m),
            scale=self.N * self.kinetic,
        )
        self.require_bounded(quadratic=b, quartic=c, key="c")

    def potential(self, t: Tensor) -> Tensor:
        return self.N * (self.b * t[..., 2] + self.c * t[..., 4])
