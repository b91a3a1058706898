"""The density exp(−A) of the eigenvalues, for an action that sees nothing else."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmc.backends.compilation import Compilation
from torchmmc.spaces.landscape import Landscape
from torchmmc.spaces.repulsion import log_repulsion, repulsion_force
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

    def compile(
        self, probes: Tensor, formula: Callable[[Tensor], Tensor], single: bool
    ) -> Compilation:
        """The energy of HMC, given S as it is to be traced, and spectra at which it is finite."""
        walls, precise = self.potential.walls, SpectralTarget(self.potential, torch.float64)

        def without_repulsion(free: Tensor) -> Tensor:
            x = walls.confined(free)
            return torch.cat([(formula(x) + walls.barrier(x))[:, None], x], 1)

        found = Compilation(*precise.dynamics)
        found.attempt(without_repulsion, walls.free(probes), single)
        return found

    @property
    def dynamics(self) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """The energy in the coordinates that HMC moves in, and its gradient."""
        if self.potential.walls:
            return self.walled_energy, self.walled_gradient
        return self.free_energy, self.free_energy_gradient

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
