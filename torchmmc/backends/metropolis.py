"""The accept test, and its outcome for a batch of chains."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchmmc.hermitian import per_chain
from torchmmc.randomness import uniform


def _nothing() -> Tensor:
    return torch.zeros(0, device="cpu")


@dataclass(frozen=True)
class Outcome:
    """What became of one proposal to each chain.

    Attributes:
        before, proposed: the coordinates that the move acted on, unless a kernel kept them.
        escaped: for chains in a `Well`, whether the proposal tried to leave it.
        updates: for a proposal that is made of many small updates, their rate of acceptance.
    """

    name: str
    probability: Tensor
    accepted: Tensor
    before: Tensor = field(default_factory=_nothing)
    proposed: Tensor = field(default_factory=_nothing)
    escaped: Tensor | None = None
    updates: Tensor | None = None

    def choose(self, new: Tensor, old: Tensor) -> Tensor:
        accepted = self.accepted if new.ndim == 1 else per_chain(self.accepted, new)
        return torch.where(accepted, new, old)

    def confined(self, inside: Tensor, fell: Tensor | bool = False) -> "Outcome":
        """Reject the proposals that are not `inside`, which keeps any reversible move exact.

        One has escaped if it would have been accepted outside, or if its energy `fell` on the way.
        """
        return replace(
            self,
            accepted=self.accepted & inside,
            probability=self.probability * inside,
            escaped=~inside & (self.accepted | fell),
        )


def metropolis(
    name: str,
    before: Tensor,
    proposed: Tensor,
    log_ratio: Tensor,
    new_energy: Tensor,
    generator: torch.Generator,
) -> Outcome:
    """Accept with min(1, exp(log_ratio)), but never a NaN or a state of infinite energy."""
    probability = log_ratio.add(new_energy - new_energy).clamp_(max=0).exp_().nan_to_num_(0)
    accepted = uniform(generator, probability.shape) < probability
    return Outcome(name, probability, accepted, before, proposed)
