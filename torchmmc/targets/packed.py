"""The target of an action that is written for packed matrices."""

import torch
from torch import Tensor

from torchmmc.actions.base import PackedAction
from torchmmc.targets.target import Target


class PackedTarget(Target):
    action: PackedAction
    force_action: PackedAction

    def gains_by_compiling(self) -> bool:
        return self.count**2 * self.N**3 < 2**20

    def energy(self, packed: Tensor) -> Tensor:
        packed = packed.double()
        return self.action.of_packed(self.physical(packed)) + self.trace_energy(packed)

    def gradient(self, packed: Tensor) -> Tensor:
        packed = packed.to(self.force_dtype).detach().requires_grad_()
        with torch.enable_grad():
            energy = self.force_action.of_packed(self.physical(packed)) + self.trace_energy(packed)
            return torch.autograd.grad(energy.sum(), packed)[0]
