"""The target of an action with a Laplacian."""

import torch
from torch import Tensor

from torchmmc.actions.scalar_field import ScalarField
from torchmmc.spaces.landscape import Landscape
from torchmmc.spaces.traces import Powers
from torchmmc.targets.potential import Potential
from torchmmc.targets.target import Target
from torchmmc.targets.traces import trace_gradient


class ScalarFieldTarget(Target):
    action: ScalarField
    force_action: ScalarField
    scores_hops = has_laplacian = True

    def __init__(self, action: ScalarField, device: torch.device, single_force: bool) -> None:
        super().__init__(action, device, single_force)
        self.potential = Potential(self.action.potential, self.N, action.degree, device)

    def energy(self, packed: Tensor) -> Tensor:
        packed = packed.double()
        traces = Powers(packed, self.potential.degree).traces()
        return self.action.stencil.form(packed) + self.potential.function(traces)

    def gradient(self, packed: Tensor) -> Tensor:
        packed = packed.to(self.force_dtype)
        kinetic = self.force_action.stencil(packed)
        return trace_gradient(self.potential, packed).add_(kinetic, alpha=2)

    def gains_by_compiling(self) -> bool:
        return self.N <= 160

    def landscape(self, phi: Tensor, vectors: Tensor, index: int) -> Landscape:
        form = self.action.stencil.in_eigenbasis(vectors)

        def kinetic(eigenvalues: Tensor) -> tuple[Tensor, Tensor]:
            pull = (form * eigenvalues.unsqueeze(1)).sum(-1)
            return (pull * eigenvalues).sum(-1), pull

        def action(eigenvalues: Tensor) -> Tensor:
            return kinetic(eigenvalues)[0] + self.potential.of_eigenvalues(eigenvalues)

        def after_hops(eigenvalues: Tensor, movers: Tensor, places: Tensor) -> Tensor:
            before, pull = kinetic(eigenvalues)
            shift = places.unsqueeze(1) - eigenvalues.gather(1, movers).unsqueeze(2)
            stiffness = form.diagonal(dim1=1, dim2=2).gather(1, movers).unsqueeze(2)
            change = shift * (2 * pull.gather(1, movers).unsqueeze(2) + stiffness * shift)
            potential = self.potential.after_hops(eigenvalues, movers, places)
            return before[:, None, None] + change + potential

        return Landscape(action, after_hops)
