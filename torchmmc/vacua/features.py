"""Numbers that tell vacua apart.

The invariants are values of S itself, and spectra that no rotation changes. The values also tell
apart vacua that differ only in their eigenvectors, or that are images under a symmetry that is
slightly broken. Between them stand the `Marks`, which only the checked symmetries leave alone.
"""

import itertools
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.hermitian import per_chain, trace, unpack
from torchmmc.spaces.spectra import spectra
from torchmmc.targets.symmetries import element
from torchmmc.targets.target import Target
from torchmmc.vacua.marks import Marks
from torchmmc.vacua.symmetry import Symmetry

_FIRST_MARK = 2  # after S and m₂


class Features:
    """Vacua of format 3 have no `symmetry`, and neither m₂ nor marks.

    Attributes:
        marked: the columns of the marks.
        whole: the target of the draws. For matrices in time, `target` is that of one time.
    """

    def __init__(self, target: Target, symmetry: Symmetry | None) -> None:
        self.target, self.marks = target, Marks(target, symmetry) if symmetry else None
        self.whole = target
        mirror = element(target.count, tuple(range(target.count)))
        self.mirrored = bool(
            (symmetry.elements == mirror).all((1, 2)).any() if symmetry else target.mirrored
        )
        self.images = self.marks.images if self.marks else np.zeros((1, 0), np.int64)
        self.marked = slice(_FIRST_MARK, _FIRST_MARK + self.images.shape[1])

    def __call__(self, position: Tensor) -> Tensor:
        """(chains, k) for packed matrices: S first, and for one matrix its spectrum last."""
        row = self._row(position, None)
        if (count := self.target.count) == 1:
            return row
        overlaps = row[:, -(count**2) :].view(-1, count, count)
        return torch.cat([row[:, : -(count**2)], torch.linalg.eigvalsh(overlaps)], 1)

    def one_time(self, position: Tensor) -> Tensor:
        """Packed draws, as `target` takes them."""
        return position

    def begun(self, chains: Chains) -> Tensor:
        """With no more calls of `eigvalsh` than the chains make anyway. See `finished`."""
        return self._row(chains.position(), chains)

    def finished(self, row: Array) -> Array:
        """The features, on the host, from what `begun` gave."""
        if (count := self.target.count) == 1:
            return row
        overlaps = row[..., -(count**2) :].reshape(*row.shape[:-1], count, count)
        return np.concatenate([row[..., : -(count**2)], np.linalg.eigvalsh(overlaps)], -1)

    def _row(self, position: Tensor, chains: Chains | None) -> Tensor:
        """For several matrices it ends in their overlaps tr XY, not yet in their spectrum."""
        position = self.target.physical(position.double())
        actions = _actions(self.target, position, self._broken)
        spectra = _spectra(self.target, position, self.mirrored, chains)
        if not self.marks:
            return torch.cat([actions, spectra], 1)
        m2 = self.target.N * position.flatten(1).square().mean(1, keepdim=True)
        return torch.cat([actions[:, :1], m2, self.marks(position), actions[:, 1:], spectra], 1)

    @cached_property
    def _broken(self) -> list[Tensor]:
        """Families of simple operations that are not all symmetries."""
        target, count = self.target, self.target.count
        still = [index for index in range(count) if count > 1 and not target.rotated[index]]
        pairs = itertools.combinations(still, 2) if len(still) < 5 else ()
        families = [[element(count, tuple(range(count)))], [element(count, count)]]
        families += [[element(count, k) for k in still], [element(count, (), p) for p in pairs]]
        return [
            target.identity.new_tensor(np.array(family))
            for family in families
            if not all(each in target.symmetries for each in family)
        ]

    def invariants(self, features: Array) -> Array:
        return np.delete(features, self.marked, -1)

    def aligned(self, features: Array, centre: Array, scale: Array) -> Array:
        """Each row under the discrete symmetry that takes it nearest to `centre`."""
        if len(self.images) == 1:
            return features
        order: NDArray[np.int64] = np.abs(self.images) - 1
        signs, marks = np.sign(self.images), features[..., self.marked]
        weights = centre[self.marked] / (np.square(scale[self.marked])[order].mean(0) + 1e-200)
        pulls = np.zeros(order.shape)
        np.put_along_axis(pulls, order, weights * signs, 1)
        best, result = (marks @ pulls.T).argmax(-1), features.copy()
        result[..., self.marked] = signs[best] * np.take_along_axis(marks, order[best], -1)
        return result


def _actions(target: Target, position: Tensor, families: list[Tensor]) -> Tensor:
    """S; S at half the size; and the change of S under each operation of the families."""
    images = [target.symmetries.images(position, each) for family in families for each in family]
    values = (
        target.fast_energy(torch.cat([position, position / 2, *images])).view(-1, len(position)).T
    )
    changes = values[:, 2:] - values[:, :1]
    changes = torch.where(changes.abs() > 1e-9 * values[:, :1].abs(), changes, 0.0)  # rounding
    parts = [part.sort(1).values for part in changes.split([len(f) for f in families], 1)]
    return torch.cat([values[:, :2], *parts], 1).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def _spectra(target: Target, position: Tensor, mirrored: bool, chains: Chains | None) -> Tensor:
    x = unpack(position).view(len(position), target.count, target.N, target.N)
    if target.count == 1:
        own = chains.eigenvalues()[:, 0] if chains else spectra(x[:, 0])
        own = own - own.mean(1, keepdim=True) if chains and target.action.traceless[0] else own
        odd = own.pow(3 if target.action.traceless[0] else 1).sum(1, keepdim=True)
        return (odd.sign() * own).sort(1).values if mirrored else own
    # The matrix along the direction in which the traces point.
    radii = (x @ x).sum(1)
    pointer = trace(x).real
    if all(target.action.traceless):
        pointer = (x * radii.conj()[:, None]).real.sum((2, 3))
    pointer = pointer / per_chain(pointer.norm(dim=1) + 1e-300, pointer)
    both = torch.stack([(pointer[..., None, None] * x).sum(1), radii], 1)
    found = chains.spectra_of(both) if chains else spectra(both)
    flat = position.view(len(position), target.count, -1)
    return torch.cat([found.flatten(1), (flat @ flat.mT).flatten(1)], 1)
