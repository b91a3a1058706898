"""The observables of a batch of chains."""

import torch
from torch import Tensor

from torchmmc.chains.base import Chains
from torchmmc.kernels.traces import monomials
from torchmmc.targets.observables import SCALARS, Observer


def observe(chains: Chains, observer: Observer, generator: torch.Generator) -> dict[str, Tensor]:
    """The standard ones, the action's own and the user's, with the chains along the first axis."""
    row = standard_observables(chains)
    if observer.needs_matrices:
        return row | observer(chains.matrices(generator))
    return row | observer.of_eigenvalues(row["eigenvalues"].flatten(1))


def standard_observables(chains: Chains) -> dict[str, Tensor]:
    target, n = chains.target, chains.target.N
    eigenvalues = chains.eigenvalues()
    if target.traceless is not None:
        eigenvalues = eigenvalues - (eigenvalues.mean(2) * target.traceless).unsqueeze(2)
    moments = monomials(eigenvalues, 4).mean(3)
    if target.traceless is not None:
        moments[1] *= ~target.traceless  # exactly zero, not rounding noise
    torch.abs(moments[1], out=moments[0])
    absolute, *powers = moments.mean(2).unbind()
    action, repulsion = chains.action_and_repulsion()
    scalars = [(action - repulsion) / n**2, action / n**2, *powers, absolute]

    row = dict(zip(SCALARS, scalars, strict=True))
    return row | {"eigenvalues": eigenvalues.view(-1, *target.shape[:-1])}
