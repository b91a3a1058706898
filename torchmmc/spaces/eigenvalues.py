"""The space of one matrix's eigenvalues, for an action that sees nothing else.

A point is the ascending eigenvalues. They repel, so their energy is A = S − Σ_{i≠j} log|λ_i − λ_j|.
Where they have walls, HMC moves in coordinates that have none.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from torchmmc.backends.system import Function, Steps
from torchmmc.hermitian import eigvalsh, unpack
from torchmmc.saving import stored
from torchmmc.spaces.landscape import Decomposition, Spectrum
from torchmmc.spaces.matrices import Hermitian
from torchmmc.spaces.repulsion import log_repulsion, repulsion_force
from torchmmc.spaces.spectra import with_spectra
from torchmmc.spaces.state import State
from torchmmc.spaces.terms import Terms
from torchmmc.spaces.traces import power_sums
from torchmmc.spaces.walls import Walls


@dataclass
class SpectrumState(State):
    """The eigenvalues, with the sum of the terms and the repulsion."""

    eigenvalues: Tensor = stored("eigenvalues")
    action: Tensor = stored("action")
    repulsion: Tensor = stored("repulsion")

    @property
    def part(self) -> Tensor:
        return self.repulsion


class Eigenvalues(Hermitian):
    """The eigenvalues of one Hermitian matrix.

    HMC needs a `HessianMass`, in the free coordinates of the walls.
    """

    mirror = -1
    decompositions = 0

    def __init__(self, matrices: Hermitian, find_walls: Callable[[], Walls]) -> None:
        super().__init__(
            matrices.N, len(matrices.shape) - 2 or None, matrices.flags, matrices.device
        )
        self.log_volume, self._find_walls = -math.lgamma(self.N + 1), find_walls  # of any order

    @cached_property
    def walls(self) -> Walls:
        return self._find_walls()

    @property
    def bytes_each(self) -> int:
        return 48 * self.N**2

    def pack(self, phi: Tensor) -> Tensor:
        return eigvalsh(phi).flatten(1)

    def unpack(self, points: Tensor) -> Tensor:
        return torch.diag_embed(points + 0j).view(-1, *self.shape)

    def physical(self, phi: Tensor) -> Tensor:
        """The points themselves, since such a matrix is never traceless."""
        return super().physical(phi) if phi.is_complex() else phi

    def coordinates(self, points: Tensor) -> Tensor:
        return self.walls.free(points)

    def points_at(self, coordinates: Tensor) -> Tensor:
        return self.walls.confined(coordinates)

    def energy(self, terms: Terms, points: Tensor) -> Tensor:
        return terms.total(points) - log_repulsion(points)

    def dynamics(self, terms: Terms, dtype: torch.dtype | None = None) -> tuple[Function, Function]:
        walls = self.walls

        def energy(free: Tensor) -> Tensor:
            x = walls.confined(free)
            return self.energy(terms, x) + walls.barrier(x) if walls else self.energy(terms, x)

        def gradient(free: Tensor) -> Tensor:
            x = walls.confined(free)
            slope = terms.gradient(x).sub_(repulsion_force(x, dtype or terms.force_dtype))
            return walls.free_gradient(x, slope) if walls else slope

        return energy, gradient

    def to_trace(self, total: Function) -> Function:
        """The function that is compiled.

        The compiler takes further results for eigenvalues, and adds their repulsion itself.
        """

        def without_repulsion(free: Tensor) -> Tensor:
            x = self.walls.confined(free)
            return torch.cat([(total(x) + self.walls.barrier(x))[:, None], x], 1)

        return without_repulsion

    def _state(self, spectrum: Spectrum) -> SpectrumState:
        x, energy = spectrum.eigenvalues, spectrum.free_energy
        energy = energy + self.walls.barrier(x) if self.walls else energy
        return SpectrumState(self.walls.free(x), energy, x, spectrum.action, spectrum.repulsion)

    def state_at(self, terms: Terms, points: Tensor, like: State | None = None) -> State:
        x = points.double().sort(1).values
        return self._state(Spectrum(x, terms.total(x), log_repulsion(x)))

    def visited(self, state: State, steps: Steps) -> State:
        x = self.walls.confined(steps.visited)
        repulsion = log_repulsion(x) if steps.part is None else steps.part
        action = steps.energy + repulsion
        action = action - self.walls.barrier(x) if self.walls else action
        return SpectrumState(steps.visited, steps.energy, x, action, repulsion)

    def decomposed(
        self, terms: Terms, state: Any, index: int, keeps_vectors: bool, generator: torch.Generator
    ) -> Decomposition:
        def composed(new: Spectrum) -> State:
            return self._state(replace(new, eigenvalues=new.eigenvalues.sort(1).values))

        assert terms.spectral_landscape
        spectrum = Spectrum(state.eigenvalues, state.action, state.repulsion)
        return Decomposition(spectrum, terms.spectral_landscape, composed)

    def saved(self, state: State) -> dict[str, Tensor]:
        return {}

    def eigenvalues(self, state: Any) -> Tensor:
        return cast(Tensor, state.eigenvalues.unsqueeze(1))

    def matrices(self, state: Any, generator: torch.Generator) -> Tensor:
        """Matrices with these eigenvalues.

        Under such an action the eigenvectors are Haar-distributed, so fresh ones are exact.
        """
        phi = unpack(with_spectra(state.eigenvalues, generator))
        return self.physical(phi.view(-1, *self.shape))

    @property
    def kept_size(self) -> int:
        return 0

    def for_varying(self, state: State, eigenvalues: Callable[[], Tensor]) -> State:
        return State(eigenvalues().flatten(1), state.energy)

    def action(self, state: Any) -> Tensor:
        free_trace = 0 if self.traceless is None else state.eigenvalues.sum(1) ** 2 / 2
        return cast(Tensor, state.action - free_trace)

    def repulsion(self, state: State) -> Tensor:
        return state.part

    def gauges(self, terms: Terms, state: State, coordinates: Tensor) -> Tensor:
        eigenvalues = self.walls.confined(coordinates)
        _, t1, t2, _, t4 = power_sums(eigenvalues, 4).unbind(1)
        return torch.stack([terms.total(eigenvalues), t1, t2, t4], 1)
