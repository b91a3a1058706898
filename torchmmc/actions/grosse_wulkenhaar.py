"""The Grosse–Wulkenhaar model on the truncated Moyal plane."""

import torch
from torch import Tensor

from torchmmc.actions.base import register_couplings
from torchmmc.actions.scalar_field import ScalarField
from torchmmc.actions.stencil import Stencil, sites


class GrosseWulkenhaar(ScalarField):
    """S = N tr(kinetic · ΦΔΦ − g_r RΦ² − g_2 Φ² + g_4 Φ⁴).

    Δ = [X, [X, ·]] + [Y, [Y, ·]] with X = (a + a†)/√2, Y = i(a† − a)/√2 and a[n, n+1] = √n.
    The curvature is R = −(16/N) diag(1 … N).
    """

    g_r: Tensor
    g_2: Tensor
    g_4: Tensor
    kinetic: Tensor

    def __init__(self, N: int, g_r: float, g_2: float, g_4: float, kinetic: float = 1.0) -> None:
        super().__init__(N)
        register_couplings(self, g_r=g_r, g_2=g_2, g_4=g_4, kinetic=kinetic)
        n = sites(self.N) + 1
        curvature = -16 / self.N * n
        # tr ΦΔΦ = 2 ‖[a, Φ]‖²
        self.stencil = Stencil(
            diagonal=torch.zeros_like(n),
            ladder=n[:-1].sqrt(),
            weight=-self.N * self.g_r * curvature,
            scale=2 * self.N * self.kinetic,
        )
        self.require_bounded(quadratic=-g_2, quartic=g_4, key="g_4")

    def potential(self, t: Tensor) -> Tensor:
        return self.N * (-self.g_2 * t[..., 2] + self.g_4 * t[..., 4])
