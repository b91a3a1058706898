"""Three matrices with a Myers term, whose vacua include fuzzy spheres."""

import torch
from torch import Tensor

from torchmmc.actions.base import register_couplings, unbounded
from torchmmc.actions.built_in import BuiltIn
from torchmmc.actions.spheres import fuzzy_spheres
from torchmmc.hermitian import squared_norm


class Myers(BuiltIn):
    """S = N tr(−¼ Σ_ab [X_a, X_b]² + (2i/3)(alpha/√N) ε_abc X_a X_b X_c + mass · Σ_a X_a²/2).

    The matrices are traceless.
    """

    alpha: Tensor
    mass: Tensor

    def __init__(self, N: int, alpha: float, mass: float = 0.0) -> None:
        super().__init__(N, matrices=3, traceless=True)
        register_couplings(self, alpha=alpha, mass=mass)
        if mass < 0:
            raise unbounded("model.mass must not be negative")
        if mass == 0 and self.N < 4:
            raise unbounded("with model.mass=0, model.N must be at least 4")

    def forward(self, phi: Tensor) -> Tensor:
        # F_a = i [X_b, X_c] for cyclic a, b, c, and S = N Σ_a tr(F_a²/2 + (2/3) g F_a X_a + …).
        products = 1j * phi.roll(-1, 1) @ phi.roll(-2, 1)
        field = products + products.mH
        cubic = (torch.view_as_real(field) * torch.view_as_real(phi)).sum((1, 2, 3, 4))
        quadratic = (squared_norm(field) + self.mass * squared_norm(phi)).sum(1) / 2
        return self.N * (quadratic + 2 / 3 * self.alpha / self.N**0.5 * cubic)

    def starts(self) -> dict[str, Tensor]:
        """X = (alpha/√N) L for the irreducible representation of su(2), and for some others."""
        return fuzzy_spheres(self.N, self.alpha / self.N**0.5)
