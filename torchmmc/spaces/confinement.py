"""How near a configuration is to the walls of a `Well`."""

import torch
from torch import Tensor

from torchmmc.hermitian import dot, per_chain
from torchmmc.spaces.spectra import spectra
from torchmmc.spaces.well import Well

_HUGE = 1e100  # beyond it, a square would overflow


def nearness(well: Well, states: Tensor) -> Tensor:
    """How near each chain is to a wall: about 0 in a vacuum, 1 at a wall, and more beyond it.

    The states are packed matrices without the traces that the model lacks, or the eigenvalues
    (chains, N) of one matrix in any order.
    """
    sound = states.abs().flatten(1).amax(1) < _HUGE
    x = torch.where(per_chain(sound, states), states, 0).double()
    parts = well.directions, well.edges, well.walls, well.centre
    directions, edges, walls, centre = (torch.as_tensor(p, device=x.device) for p in parts)
    if x.ndim > 2:
        x = x.reshape(len(x), len(centre), *x.shape[-2:])
        tops = spectra(torch.einsum("da,caij->cdij", directions, x))[..., -1]
        x = x - torch.diag_embed(centre[:, None].expand(-1, x.shape[-1]))
    else:
        tops, x = (directions * x[:, None]).amax(2), x - centre
    sides = (
        (tops - edges) / (walls - edges),
        (dot(x, x)[:, None] - well.size) / (well.size_wall - well.size),
    )
    return torch.cat(sides, 1).amax(1).where(sound, torch.inf)
