"""A move that takes two eigenvalues close together, or apart again.

HMC seldom does either, since its force is singular there. Means that weigh such places heavily,
as those of the force do, would come out biased in a short run.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmc.backends.metropolis import Outcome, metropolis
from torchmmc.randomness import categorical, normal


def _log_chances(ascending: Tensor) -> Tensor:
    return (-3 * ascending.diff(dim=1).abs().log()).log_softmax(1)


def scale_spacing(
    energy: Callable[[Tensor], Tensor], ascending: Tensor, generator: torch.Generator
) -> Outcome:
    """Scale one narrow spacing about its middle. `energy` must be infinite out of order."""
    forth = _log_chances(ascending)
    gap = categorical(generator, forth).unsqueeze(1)
    proposed, log_jacobian = scaled(ascending, gap, 1.2 * normal(generator, gap.shape))
    log_hastings = (log_jacobian + (_log_chances(proposed) - forth).gather(1, gap)).squeeze(1)
    after = energy(proposed)
    log_ratio = energy(ascending) - after + log_hastings
    return metropolis("spacing", ascending, proposed, log_ratio, after, generator)


def scaled(ascending: Tensor, gap: Tensor, log_factor: Tensor) -> tuple[Tensor, Tensor]:
    """The new eigenvalues, and the log of the Jacobian."""
    shift = ascending.diff(dim=1).gather(1, gap) * log_factor.expm1() / 2
    return ascending.scatter_add(1, gap, -shift).scatter_add(1, gap + 1, shift), log_factor
