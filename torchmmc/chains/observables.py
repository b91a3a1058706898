"""The observables of a batch of chains."""

import torch
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.targets.observables import Observer


def observe(
    chains: Chains, observer: Observer, generator: torch.Generator, with_fermions: bool = False
) -> dict[str, Tensor]:
    """The standard observables, the action's and the user's, with the chains on the first axis."""
    row = chains.observables(with_fermions)
    if observer.needs_matrices:
        return row | observer(chains.matrices(generator))
    return row | observer.of_eigenvalues(row["eigenvalues"].flatten(1))
