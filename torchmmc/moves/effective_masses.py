"""The m² of the free field that is most like the chains."""

import torch
from torch import Tensor

from torchmmc.randomness import normal
from torchmmc.spaces.circle import MechanicsChains

_SHAKE = 1e-4  # of the matrices' size
_LARGEST_CHANGE = 1.5  # of the logarithm
_FIRST_FITS = 8
_LEAST_SHARE, _FAR = 1e-3, 0.2  # of the first m², for the second


def log_mass_changes(chains: MechanicsChains, generator: torch.Generator) -> Tensor:
    """(chains, 2, D): the log of the factor by which each m² should change.

    The first aims at the mean curvature of V. Where that is negative, or misses a wall, it must
    still suit the size that the matrices have. The second aims at the best fit to the force.
    """
    target, field, own = chains.target, chains.field, chains.field.whitening

    def each(values: Tensor) -> Tensor:
        return values.sum((1, 3, 4))

    squares, expected = each(field.modes.square()), each(own.scales.square())
    size = _SHAKE * (squares.where(squares > 0, expected) / field.modes[0, :, 0].numel()).sqrt()
    shake = target.sites.remove_traces(normal(generator, field.modes.shape))
    shake *= size[:, None, :, None, None]
    both = target.potential_gradient(torch.cat([field.modes + shake, field.modes]), precise=True)
    shaken, slopes = both.chunk(2)
    terms = own.mass_terms.flatten(2)
    curvature = each((shaken - slopes) * shake) / each(shake.square())
    # A matrix that is zero has no size, and what the shake alone makes of V is no curvature.
    at_zero = curvature.where(curvature > _SHAKE * terms[:, 0], terms[:, 0])
    first = curvature.nan_to_num(0).maximum(terms[:, 0] * expected / squares / 4)
    first = first.where(squares > 0, at_zero)
    second = (each(slopes * field.modes) / squares).clamp(_LEAST_SHARE * terms[:, 0], terms[:, 0])
    changes = (torch.stack([first, second], 1) / terms).log().nan_to_num(0)
    return changes.clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)


def fit_masses(chains: MechanicsChains, generator: torch.Generator) -> Tensor:
    """Set each chain's m² from its state alone, and return them."""
    for _ in range(_FIRST_FITS):
        chains.set_masses(chains.field.whitening.masses * log_mass_changes(chains, generator).exp())
    return chains.field.whitening.masses


def are_far_from_zero(chains: MechanicsChains) -> bool:
    """Whether some fluctuate around a background, as in a fuzzy sphere or in two cuts."""
    masses = chains.field.whitening.masses
    return bool((masses[:, 1] < _FAR * masses[:, 0]).any())
