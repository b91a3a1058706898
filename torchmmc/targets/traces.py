"""The target of a `TraceAction`, or of a Dirac ensemble of one matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmc.actions.base import TraceAction
from torchmmc.spaces.landscape import Landscape
from torchmmc.spaces.traces import Powers, matrix_traces
from torchmmc.targets.potential import Potential
from torchmmc.targets.spectral import SpectralTarget
from torchmmc.targets.target import Target


def trace_gradient(potential: Potential, packed: Tensor) -> Tensor:
    """The chain rule: autograd's ∂S/∂t_k times ∂t_k/∂Φ = kΦ^(k−1)."""
    powers = Powers(packed, potential.degree)
    return powers.gradient(potential.slopes(powers.traces().double()))


class TraceTarget(Target):
    action: TraceAction
    spectral: SpectralTarget
    scores_hops = on_eigenvalues = True

    def __init__(self, action: TraceAction, device: torch.device, single_force: bool) -> None:
        super().__init__(action, device, single_force)
        function = self._with_trace_energy if any(action.traceless) else self.action.from_traces
        self.potential = Potential(function, self.N, action.degree, device)
        self.spectral = SpectralTarget(self.potential, self.force_dtype)

    def _with_trace_energy(self, t: Tensor) -> Tensor:
        return self.action.from_traces(t) + t[..., 1] ** 2 / 2

    def energy(self, packed: Tensor) -> Tensor:
        powers = Powers(packed.double().reshape(-1, self.N, self.N), self.potential.degree)
        return self.potential.function(powers.traces())

    def gradient(self, packed: Tensor) -> Tensor:
        plain = packed.to(self.force_dtype).reshape(-1, self.N, self.N)
        return trace_gradient(self.potential, plain).view(packed.shape)

    def gains_by_compiling(self) -> bool:
        return self.N <= 110

    def landscape(self, phi: Tensor, vectors: Tensor, index: int) -> Landscape:
        return self.spectral.landscape

    def formula(self, phi: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        traces = matrix_traces(phi.reshape(-1, self.N, self.N), self.potential.degree)
        return self.potential.function, traces
