"""The m² of the free field that is most like the chains."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.data import Array, Rows
from torchmmc.randomness import normal
from torchmmc.spaces.circle import Circle

_SHAKE = 1e-4  # of the matrices' size
_LARGEST_CHANGE = 1.5  # of the logarithm
_FIRST_FITS = 8
_LEAST_SHARE, _FAR = 1e-3, 0.2  # of the first m², for the second


def circle_of(chains: Chains) -> Circle:
    return cast(Circle, chains.space)


def set_masses(chains: Chains, masses: Tensor) -> None:
    chains.state = replace(chains.state, masses=masses)


def pooled(values: Tensor, rows: Rows, count: int, otherwise: Array | float) -> Array:
    """(count, ...): the mean over the chains of each row, or `otherwise` where it has none."""
    members = rows == np.arange(count)[:, None]
    sizes = members.sum(1).reshape(-1, *[1] * (values.ndim - 1))
    sums = np.tensordot(members, values.cpu().numpy(), 1)
    return np.where(sizes > 0, sums / np.maximum(sizes, 1), otherwise)


def log_mass_changes(chains: Chains, generator: torch.Generator) -> Tensor:
    """(chains, 2, D): the log of the factor by which each m² should change.

    The first aims at the mean curvature of V. Where that is negative, or misses a wall, it must
    still suit the size that the matrices have. The second aims at the best fit to the force.
    """
    space, modes = circle_of(chains), chains.state.coordinates
    own = space.whitening(chains.state)

    def each(values: Tensor) -> Tensor:
        return values.sum((1, 3, 4))

    squares, expected = each(modes.square()), each(own.variances)
    size = _SHAKE * (squares.where(squares > 0, expected) / modes[0, :, 0].numel()).sqrt()
    shake = space.grid.remove_traces(normal(generator, modes.shape))
    shake *= size[:, None, :, None, None]
    both = space.grid.potential_gradient(
        chains.terms, torch.cat([modes + shake, modes]), precise=True
    )
    shaken, slopes = both.chunk(2)
    terms = own.mass_terms.flatten(2)
    curvature = each((shaken - slopes) * shake) / each(shake.square())
    # A matrix that is zero has no size, and what the shake alone makes of V is no curvature.
    at_zero = curvature.where(curvature > _SHAKE * terms[:, 0], terms[:, 0])
    first = curvature.nan_to_num(0).maximum(terms[:, 0] * expected / squares / 4)
    first = first.where(squares > 0, at_zero)
    second = (each(slopes * modes) / squares).clamp(_LEAST_SHARE * terms[:, 0], terms[:, 0])
    changes = (torch.stack([first, second], 1) / terms).log().nan_to_num(0)
    return changes.clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)


def fit_masses(chains: Chains, generator: torch.Generator) -> Tensor:
    """Set each chain's m² from its state alone, and return them."""
    for _ in range(_FIRST_FITS):
        set_masses(chains, chains.state.masses * log_mass_changes(chains, generator).exp())
    return chains.state.masses


def are_far_from_zero(chains: Chains) -> bool:
    """Whether some chains fluctuate around a background, such as a sphere or two cuts."""
    masses = chains.state.masses
    return bool((masses[:, 1] < _FAR * masses[:, 0]).any())
