"""The Dirac ensemble of type (1,0), the main example of Kováčik and Hrmo."""

from torch import Tensor

from torchmmc.actions.base import TraceAction, register_couplings
from torchmmc.actions.built_in import BuiltIn


class Dirac10(BuiltIn, TraceAction):
    """S = 2N (t₄ + g t₂) + 2g t₁² + 8 t₁t₃ + 6 t₂², with t_k = tr Φ^k."""

    g: Tensor

    def __init__(self, N: int, g: float) -> None:
        super().__init__(N, degree=4)
        register_couplings(self, g=g)

    def from_traces(self, t: Tensor) -> Tensor:
        _, t1, t2, t3, t4 = t.unbind(-1)
        return 2 * self.N * (t4 + self.g * t2) + 2 * self.g * t1**2 + 8 * t1 * t3 + 6 * t2**2
