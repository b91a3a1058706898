"""Chains of matrices, each coupled to the next. Two are the Ising model on a random surface."""

import numpy as np
import torch
from torch import Tensor

from torchmmc import checks
from torchmmc.actions.base import register_couplings, unbounded
from torchmmc.actions.built_in import BuiltIn
from torchmmc.hermitian import squared_norm
from torchmmc.spaces.traces import matrix_traces


class Chain(BuiltIn):
    """S = N tr(Σ_i (mass · M_i²/2 + quartic · M_i⁴/4) − coupling · Σ_i M_i M_{i+1}).

    A `closed` chain also joins its last matrix to its first.
    """

    mass: Tensor
    quartic: Tensor
    coupling: Tensor

    def __init__(
        self,
        N: int,
        matrices: int = 2,
        mass: float = 1.0,
        quartic: float = 1.0,
        coupling: float = 0.5,
        closed: bool = False,
    ) -> None:
        super().__init__(N, matrices=(count := checks.whole("model.matrices", matrices, 2)))
        register_couplings(self, mass=mass, quartic=quartic, coupling=coupling)
        self.closed = checks.flag("model.closed", closed)
        k = np.arange(count)
        waves = 2 * np.pi * k / count if closed else np.pi * (k + 1) / (count + 1)
        least = float((2 * float(coupling) * np.cos(waves)).max())
        if quartic < 0 or (quartic == 0 and mass <= least + 1e-12):
            raise unbounded(
                f"model.quartic must be greater than 0, or be 0 with model.mass above {least:.6g}"
            )

    def forward(self, phi: Tensor) -> Tensor:
        entries = torch.view_as_real(phi)
        links = (entries * entries.roll(-1, 1)).sum((2, 3, 4))[:, : None if self.closed else -1]
        own = self.mass / 2 * squared_norm(phi) + self.quartic / 4 * squared_norm(phi @ phi)
        return self.N * (own.sum(1) - self.coupling * links.sum(1))

    def observables(self, phi: Tensor) -> dict[str, Tensor]:
        """m1_1 to m4_1 for the first matrix, and so on."""
        moments = matrix_traces(phi, 4) / self.N
        return {f"m{k}_{i + 1}": moments[:, i, k] for k in range(1, 5) for i in range(phi.shape[1])}
