"""The action as a function of one matrix's eigenvalues, with all else held fixed."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Landscape:
    """
    Attributes:
        action: eigenvalues (chains, N), in the order of the eigenvectors, to S (chains,).
        after_hops: where there is a shortcut, (eigenvalues, index (chains, m), places
            (chains, k)) to the S (chains, m, k) after one of those eigenvalues goes to one place.
    """

    action: Callable[[Tensor], Tensor]
    after_hops: Callable[[Tensor, Tensor, Tensor], Tensor] | None = None
