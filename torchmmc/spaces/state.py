"""The state of a batch of chains."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from torchmmc.backends.metropolis import Outcome
from torchmmc.saving import stored


@dataclass
class State:
    """The state of a batch of chains.

    Each tensor has a row for each chain. A space adds fields for whatever else it keeps.

    Attributes:
        coordinates: the real ones in which HMC moves.
        energy: what HMC sees there.
        spectra: the ascending eigenvalues, once somebody has computed them. They are not saved.
    """

    coordinates: Tensor = stored("coordinates")
    energy: Tensor = stored("energy")
    spectra: Tensor | None = field(default=None, kw_only=True)

    @property
    def part(self) -> Tensor:
        """The term of the energy that a kernel keeps apart for this space."""
        return self.energy

    @property
    def cost(self) -> Tensor:
        """Minus the log of the density, for the accept test of a move of the variables."""
        return self.energy

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def rows(self, index: Tensor | slice) -> Self:
        return replace(self, **{name: value[index] for name, value in self._tensors().items()})

    def updated(self, new: Self, outcome: Outcome) -> Self:
        """This state, with the new one in its place for the chains that accepted it."""
        proposed = new._tensors()
        chosen: dict[str, Any] = {
            name: old if proposed[name] is old else outcome.choose(proposed[name], old)
            for name, old in self._tensors().items()
            if name != "spectra"
        }
        return replace(self, spectra=None, **chosen)
