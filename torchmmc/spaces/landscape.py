"""The action as a function of one matrix's eigenvalues, which is all that a cluster move needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torchmmc.backends.metropolis import Outcome
from torchmmc.backends.system import Function
from torchmmc.spaces.confinement import nearness
from torchmmc.spaces.repulsion import log_repulsion
from torchmmc.spaces.state import State
from torchmmc.spaces.well import Well


@dataclass(frozen=True)
class Landscape:
    """The action against one matrix's eigenvalues.

    The eigenvalues have the weight exp(−A), with A = action − repulsion; all else is fixed.

    Attributes:
        action: eigenvalues (chains, N), in the order of the eigenvectors, to S (chains,).
        after_hops: where there is a shortcut, (eigenvalues, index (chains, m), places
            (chains, k)) to the S (chains, m, k) after one of those eigenvalues goes to one place.
    """

    action: Function
    after_hops: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
    repulsion: Function = log_repulsion


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues (chains, N), with their action and their repulsion."""

    eigenvalues: Tensor
    action: Tensor
    repulsion: Tensor

    @classmethod
    def on(cls, landscape: Landscape, eigenvalues: Tensor) -> Self:
        return cls(eigenvalues, landscape.action(eigenvalues), landscape.repulsion(eigenvalues))

    @property
    def free_energy(self) -> Tensor:
        return self.action - self.repulsion

    def updated(self, new: "Spectrum", outcome: Outcome) -> "Spectrum":
        return Spectrum(*map(outcome.choose, vars(new).values(), vars(self).values()))


@dataclass(frozen=True)
class Decomposition:
    """A state, taken apart into a `spectrum` and the rest.

    Attributes:
        composed: the state with another spectrum.
        nearness: how near the state with other eigenvalues is to the walls of a well.
    """

    spectrum: Spectrum
    landscape: Landscape
    composed: Callable[[Spectrum], State]
    nearness: Callable[[Well, Tensor], Tensor] = nearness
