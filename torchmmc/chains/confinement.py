"""Keeping chains in a `Well`. To reject what leaves a region keeps any reversible move exact."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmmc.chains.proposals import Outcome
from torchmmc.hermitian import squared_norm
from torchmmc.spaces.spectra import spectra
from torchmmc.spaces.well import Well

_HUGE = 1e100


def nearness(well: Well, states: Tensor) -> Tensor:
    """(chains,): about 0 in a vacuum, 1 at a wall, and more beyond it.

    The states are physical matrices, or the eigenvalues of one in any order.
    """
    sound = states.abs().flatten(1).amax(1) < _HUGE
    x = torch.where(sound.view(-1, *[1] * (states.ndim - 1)), states, 0)
    parts = well.directions, well.edges, well.walls, well.centre
    directions, edges, walls, centre = (torch.as_tensor(p, device=x.device) for p in parts)
    if x.is_complex():
        x = x.to(torch.complex128).reshape(len(x), len(centre), *x.shape[-2:])
        tops = spectra(torch.einsum("da,caij->cdij", directions + 0j, x))[..., -1]
        size = squared_norm(x - torch.diag_embed(centre[:, None].expand(-1, x.shape[-1]))).sum(1)
    else:
        tops, size = (directions * x[:, None]).amax(2), (x - centre).square().sum(1)
    sides = (
        (tops - edges) / (walls - edges),
        (size[:, None] - well.size) / (well.size_wall - well.size),
    )
    return torch.cat(sides, 1).amax(1).where(sound, torch.inf)


def confined(outcome: Outcome, inside: Tensor, fell: Tensor | bool = False) -> Outcome:
    """A proposal has escaped if it would have been accepted outside, or `fell` on its way out."""
    return replace(
        outcome,
        accepted=outcome.accepted & inside,
        probability=outcome.probability * inside,
        escaped=~inside & (outcome.accepted | fell),
    )
