"""Numbers that tell vacua apart, and that no symmetry of the action changes.

They are spectra that rotations of the matrices into each other leave alone, and values of S
itself. Those also tell apart vacua that differ only in their eigenvectors, or that are images
under a symmetry that is slightly broken.
"""

import itertools

import torch
from torch import Tensor

from torchmmc.hermitian import per_chain, trace, unpack
from torchmmc.kernels.spectra import spectra
from torchmmc.targets.general import Target
from torchmmc.targets.symmetries import element


def features(target: Target, position: Tensor) -> Tensor:
    """(chains, k) for packed matrices. The first is S."""
    position = target.physical(position.double())
    return torch.cat([_actions(target, position), _spectra(target, position)], 1)


def _actions(target: Target, position: Tensor) -> Tensor:
    """S; S at half the size; and the change of S under each operation that is no symmetry."""
    count, group = target.count, target.symmetries
    still = [index for index in range(count) if count > 1 and not target.rotated[index]]
    families = [[element(count, tuple(range(count)))], [element(count, count)]]
    families.append([element(count, index) for index in still])
    families.append(
        [element(count, (), pair) for pair in itertools.combinations(still, 2)] * (len(still) < 5)
    )
    families = [family for family in families if not all(each in group for each in family)]
    images = [group.images(position, position.new_tensor(e)) for family in families for e in family]
    values = torch.stack([target.fast_energy(x) for x in (position, position / 2, *images)], 1)
    changes = values[:, 2:] - values[:, :1]
    changes = torch.where(changes.abs() > 1e-9 * values[:, :1].abs(), changes, 0.0)  # rounding
    parts = [part.sort(1).values for part in changes.split([len(f) for f in families], 1)]
    return torch.cat([values[:, :2], *parts], 1).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def _spectra(target: Target, position: Tensor) -> Tensor:
    x = unpack(position).view(len(position), target.count, target.N, target.N)
    if target.count == 1 and not target.mirrored:
        return spectra(x[:, 0])
    # The matrix along the direction in which the traces point; for one matrix, ±Φ with tr ≥ 0.
    radii = (x @ x).sum(1)
    pointer = trace(x).real
    if all(target.action.traceless):
        pointer = (x * radii.conj()[:, None]).real.sum((2, 3))
    pointer = pointer / per_chain(pointer.norm(dim=1) + 1e-300, pointer)
    along = spectra((pointer[..., None, None] * x).sum(1))
    if target.count == 1:
        return along
    flat = position.view(len(position), target.count, -1)
    return torch.cat([along, spectra(radii), torch.linalg.eigvalsh(flat @ flat.mT)], 1)
