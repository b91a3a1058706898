"""The target of a `TraceAction`."""

import torch
from torch import Tensor

from torchmmc.actions.base import TraceAction
from torchmmc.kernels.repulsion import inverse_differences, log_repulsion
from torchmmc.kernels.traces import Powers, monomials
from torchmmc.targets.general import Target
from torchmmc.targets.landscape import Landscape
from torchmmc.targets.potential import Potential


def trace_gradient(potential: Potential, packed: Tensor) -> Tensor:
    """The chain rule: autograd's ∂S/∂t_k times ∂t_k/∂Φ = kΦ^(k−1)."""
    powers = Powers(packed, potential.degree)
    return powers.gradient(potential.slopes(powers.traces().double()))


class TraceTarget(Target):
    action: TraceAction

    def __init__(self, action: TraceAction, device: torch.device, single_force: bool) -> None:
        super().__init__(action, device, single_force)
        self.potential = Potential(self.action.from_traces, self.N, action.degree, device)
        self.orders = torch.arange(1, action.degree + 1, dtype=torch.float64, device=device)
        self.eigenvalue_landscape = Landscape(
            self.potential.of_eigenvalues, self.potential.after_hops
        )

    def energy(self, packed: Tensor) -> Tensor:
        return self.potential.function(Powers(packed.double(), self.potential.degree).traces())

    def gradient(self, packed: Tensor) -> Tensor:
        return trace_gradient(self.potential, packed.to(self.force_dtype))

    def landscape(self, phi: Tensor, vectors: Tensor, index: int) -> Landscape:
        return self.eigenvalue_landscape

    def mirror_energy(self, phi: Tensor, energy: Tensor, eigenvalues: Tensor) -> Tensor:
        return self.potential.of_eigenvalues(-eigenvalues[:, 0])

    def free_energy(self, eigenvalues: Tensor) -> Tensor:
        """A = S − Σ_{i≠j} log|λ_i − λ_j|."""
        return self.potential.of_eigenvalues(eigenvalues) - log_repulsion(eigenvalues)

    def free_energy_gradient(self, eigenvalues: Tensor) -> Tensor:
        powers = monomials(eigenvalues, self.potential.degree)
        weights = self.potential.slopes(powers.sum(2).T)[:, 1:] * self.orders
        confining = (weights.T.unsqueeze(2) * powers[:-1]).sum(0)
        return confining.sub_(inverse_differences(eigenvalues.to(self.force_dtype)).sum(2), alpha=2)
