"""The operator M of fermions at a point, as pseudofermions see it: A = M†M/ε² + 1."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.kernels.dirac import Dirac
from torchmmc.backends.kernels.machine import Machine
from torchmmc.targets.site_operator import ADJOINT, IMAGE, SLOPE
from torchmmc.targets.squared_operator import SquaredOperator


@dataclass(frozen=True)
class PointOperator(SquaredOperator):
    """It has one site. Its `scales` (chains, 1) are 1/ε, which stands where a circle has W."""

    scales: Tensor

    def _local(self, kind: int, *vectors: Tensor) -> Tensor:
        return self.local(kind, self.single, self.x.flatten(1), *vectors)

    def __call__(self, vectors: Tensor) -> Tensor:
        image = self._local(ADJOINT, self._local(IMAGE, vectors))
        return vectors.addcmul(self.scales**2, image)

    def slopes_of_a_term(self, phi: Tensor, chi: Tensor, shift: float) -> list[Tensor]:
        psi = self.scales * chi
        by_x = -2 * self._local(SLOPE, self._local(IMAGE, psi), psi)
        return [by_x[:, None], torch.zeros_like(self._operands())]

    def _operands(self) -> Tensor:
        return self.scales[:, None]

    def _room(self, machines: list[Machine], sizes: list[int]) -> Dirac:
        return Dirac.of(machines, np.zeros((2, 0, 0), complex), 1, sizes)

    @property
    def _sites(self) -> int:
        return 0
