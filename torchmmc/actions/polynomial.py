"""Single-trace polynomial potentials."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchmmc import checks
from torchmmc.actions.base import TraceAction, unbounded
from torchmmc.actions.built_in import BuiltIn
from torchmmc.errors import InputError
from torchmmc.machine import CPU


class Polynomial(BuiltIn, TraceAction):
    """S = N Σ_k c_k tr Φ^k, with `coefficients` = [c₁, c₂, …]."""

    coefficients: Tensor

    def __init__(self, N: int, coefficients: Iterable[float]) -> None:
        if isinstance(coefficients, str | dict) or not isinstance(coefficients, Iterable):
            raise InputError(
                f"model.coefficients must be a list like [0,0.5,0,0.25], not {coefficients!r}"
            )
        values = [checks.finite("each of model.coefficients", value) for value in coefficients]
        while values and values[-1] == 0:
            values.pop()
        if not values or len(values) % 2 or values[-1] < 0:
            raise unbounded(
                "the last non-zero of model.coefficients must be positive and of an even power "
                "(the list starts at tr Φ); for a metastable model, write a torchmmc.TraceAction"
            )
        super().__init__(N, degree=len(values))
        self.register_buffer("coefficients", torch.tensor(values, dtype=torch.float64, device=CPU))

    def from_traces(self, t: Tensor) -> Tensor:
        return self.N * (self.coefficients * t[..., 1:]).sum(-1)
