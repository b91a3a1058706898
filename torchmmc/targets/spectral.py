"""The density exp(−A) of the eigenvalues, for an action that sees nothing else."""

from functools import cached_property

import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.kernels.repulsion import log_repulsion, repulsion_force
from torchmmc.machine import CPU
from torchmmc.targets.landscape import Landscape
from torchmmc.targets.potential import Potential
from torchmmc.targets.symmetric_function import SymmetricFunction


class SpectralTarget:
    def __init__(
        self,
        potential: Potential | SymmetricFunction,
        force_dtype: torch.dtype,
        scores_hops: bool = True,
    ) -> None:
        self.potential = potential
        self.force_dtype = force_dtype
        self.action_gradient = potential.eigenvalue_gradient
        scores = potential.after_hops if scores_hops else None
        self.landscape = Landscape(potential.of_eigenvalues, scores)

    @cached_property
    def slopes(self) -> tuple[Array, ...] | None:
        """(a, B) with ∂S/∂t = a + tB, if S is of that form and the compiled kernels can run."""
        affine = self.potential.affine if self.potential.device == CPU else None
        return affine and tuple(part.contiguous().numpy() for part in affine)

    def of_traces(self, t: Tensor) -> Tensor:
        """S, where there are `slopes`."""
        assert isinstance(self.potential, Potential)
        return self.potential.function(t)

    def free_energy(self, eigenvalues: Tensor, /) -> Tensor:
        """A = S − Σ_{i≠j} log|λ_i − λ_j|."""
        return self.potential.of_eigenvalues(eigenvalues) - log_repulsion(eigenvalues)

    def free_energy_gradient(self, eigenvalues: Tensor, /) -> Tensor:
        repulsion = repulsion_force(eigenvalues, self.force_dtype)
        return self.action_gradient(eigenvalues).sub_(repulsion)

    def walled_energy(self, free: Tensor, /) -> Tensor:
        """The energy in the free coordinates of the walls."""
        x = self.potential.walls.confined(free)
        return self.free_energy(x) + self.potential.walls.barrier(x)

    def walled_gradient(self, free: Tensor, /) -> Tensor:
        walls = self.potential.walls
        x = walls.confined(free)
        return walls.free_gradient(x, self.free_energy_gradient(x))
