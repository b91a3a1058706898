"""The asymmetric multi-trace model."""

from torch import Tensor

from torchmmc.actions.base import TraceAction, register_couplings, unbounded
from torchmmc.actions.built_in import BuiltIn


class Multitrace(BuiltIn, TraceAction):
    """S = N (b t₂ + c t₄) − t₁t₃, with t_k = tr Φ^k."""

    b: Tensor
    c: Tensor

    def __init__(self, N: int, b: float, c: float) -> None:
        super().__init__(N, degree=4)
        register_couplings(self, b=b, c=c)
        # t₁t₃ ≤ N t₄, with equality for multiples of the identity.
        if c < 1 or (c == 1 and b <= 0):
            raise unbounded(f"model.c must be greater than 1, not {c}")

    def from_traces(self, t: Tensor) -> Tensor:
        _, t1, t2, t3, t4 = t.unbind(-1)
        return self.N * (self.b * t2 + self.c * t4) - t1 * t3
