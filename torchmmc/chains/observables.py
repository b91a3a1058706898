"""The observables of a batch of chains."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.chains.base import Chains
from torchmmc.kernels.traces import power_sums

Observables = Mapping[str, Callable[[Tensor], Tensor]]

SCALARS = ("free_energy", "action", "m1", "m2", "m3", "m4", "abs_m1")


def observe(
    chains: Chains, observables: Observables, generator: torch.Generator
) -> dict[str, Tensor]:
    """The built-in ones, the action's own and the user's, with the chains along the first axis."""
    target, n = chains.target, chains.target.N
    eigenvalues = chains.eigenvalues()
    if target.traceless is not None:
        eigenvalues = eigenvalues - (eigenvalues.mean(2) * target.traceless).unsqueeze(2)
    moments = power_sums(eigenvalues, 4)[..., 1:] / n
    if target.traceless is not None:
        moments[..., 0] *= ~target.traceless  # exactly zero, not rounding noise
    action, repulsion = chains.action_and_repulsion()
    scalars = [(action - repulsion) / n**2, action / n**2, *moments.mean(1).unbind(1)]
    scalars.append(moments[..., 0].abs().mean(1))

    row = dict(zip(SCALARS, scalars, strict=True))
    row["eigenvalues"] = eigenvalues.view(-1, *target.shape[:-1])
    if observables or type(target.action).observables is not Action.observables:
        phi = chains.matrices(generator)
        row |= target.action.observables(phi) | {k: f(phi) for k, f in observables.items()}
    return row


def preview(chains: Chains, observables: Observables) -> dict[str, float]:
    """The means over the chains of all that has one number for each."""
    row = observe(chains, observables, torch.Generator(chains.target.device).manual_seed(0))
    return {name: float(values.double().mean()) for name, values in row.items() if values.ndim == 1}
