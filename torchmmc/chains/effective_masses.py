"""The m² of the free field that is most like the chains."""

import torch
from torch import Tensor

from torchmmc.chains.mechanics import MechanicsChains
from torchmmc.randomness import normal

_SHAKE = 1e-4  # of the matrices' size
_LARGEST_CHANGE = 1.5  # of the logarithm
_FIRST_FITS = 8


def log_mass_changes(chains: MechanicsChains, generator: torch.Generator) -> Tensor:
    """(chains, D): the log of the factor by which each m² should change.

    The aim is the mean curvature of V, which leaves the least remainder. Where that is negative,
    or misses a wall, m² must still be large enough for the size that the matrices have.
    """
    target, field, own = chains.target, chains.field, chains.field.whitening

    def each(values: Tensor) -> Tensor:
        return values.sum((1, 3, 4))

    squares, expected = each(field.modes.square()), each(own.scales.square())
    size = _SHAKE * (squares.where(squares > 0, expected) / field.modes[0, :, 0].numel()).sqrt()
    shake = target.sites.remove_traces(normal(generator, field.modes.shape))
    shake *= size[:, None, :, None, None]
    both = target.potential_gradient(torch.cat([field.modes + shake, field.modes]), precise=True)
    change = torch.sub(*both.chunk(2))
    curvature = each(change * shake) / each(shake.square()) / own.mass_terms.flatten(1)
    factor = curvature.nan_to_num(0).maximum(expected / squares / 4)
    return factor.log().nan_to_num(0).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)


def fit_masses(chains: MechanicsChains, generator: torch.Generator) -> Tensor:
    """Set each chain's m² from its state alone, and return them. A zero field tells nothing."""
    for _ in range(_FIRST_FITS * bool(chains.field.modes.any())):
        chains.set_masses(chains.field.whitening.masses * log_mass_changes(chains, generator).exp())
    return chains.field.whitening.masses
