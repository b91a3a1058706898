"""The target of a `TraceAction`."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmc.actions.base import TraceAction
from torchmmc.kernels.traces import Powers, matrix_traces
from torchmmc.targets.general import Target
from torchmmc.targets.landscape import Landscape
from torchmmc.targets.potential import Potential
from torchmmc.targets.spectral import SpectralTarget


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
        self.potential = Potential(self.action.from_traces, self.N, action.degree, device)
        self.spectral = SpectralTarget(self.potential, self.force_dtype)

    def energy(self, packed: Tensor) -> Tensor:
        return self.potential.function(Powers(packed.double(), self.potential.degree).traces())

    def gradient(self, packed: Tensor) -> Tensor:
        return trace_gradient(self.potential, packed.to(self.force_dtype))

    def landscape(self, phi: Tensor, vectors: Tensor, index: int) -> Landscape:
        return self.spectral.landscape

    def formula(self, phi: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        return self.potential.function, matrix_traces(phi, self.potential.degree)
