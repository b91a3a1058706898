"""Numbers that tell vacua apart.

The invariants are values of S itself, and spectra that no rotation changes. The values also tell
apart vacua that differ only in their eigenvectors, or that are images under a symmetry that is
slightly broken. Between them stand the `Marks`, which only the checked symmetries leave alone.
"""

import itertools
from functools import cached_property, singledispatch
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.hermitian import pack, per_chain, trace, unpack
from torchmmc.spaces.base import Space
from torchmmc.spaces.circle import Circle
from torchmmc.spaces.circle_observables import polyakov_loop
from torchmmc.spaces.matrices import Hermitian
from torchmmc.spaces.spectra import spectra
from torchmmc.spaces.time_lattice import modes_of
from torchmmc.targets.symmetries import element
from torchmmc.targets.target import Target
from torchmmc.vacua.marks import Marks
from torchmmc.vacua.symmetry import Symmetry

_FIRST_MARK = 2  # after S and m₂
_MOST_SITES = 4  # of a thermal circle, over which the features of one time are averaged
_MOST_SWAPPED = 4  # matrices, whose swaps are features; their number grows as the square


class Features:
    """The features of matrices at one time. Without a `symmetry` they have neither m₂ nor marks.

    Attributes:
        marked: the columns of the marks.
        whole: the target of the draws. For matrices in time, `target` is that of one time.
    """

    def __init__(self, target: Target, symmetry: Symmetry | None) -> None:
        self.target, self.marks = target, Marks(target, symmetry) if symmetry else None
        self.whole = target
        mirror = element(target.space.count, tuple(range(target.space.count)))
        self.mirrored = bool(
            (symmetry.elements == mirror).all((1, 2)).any() if symmetry else target.traits.mirrored
        )
        self.images = self.marks.images if self.marks else np.zeros((1, 0), np.int64)
        self.marked = slice(_FIRST_MARK, _FIRST_MARK + self.images.shape[1])

    def __call__(self, points: Tensor) -> Array:
        """The features (chains, k) on the host: S first, and for one matrix its spectrum last."""
        return self.finished(self._row(points, None).cpu().numpy())

    def begun(self, chains: Chains) -> Tensor:
        """The part of the features that is computed on the device. `finished` adds the rest.

        It makes no more calls of `eigvalsh` than the chains make anyway.
        """
        return self._row(chains.points(), chains)

    def finished(self, row: Array) -> Array:
        """The features, on the host, from what `begun` gave."""
        if (count := self.target.space.count) == 1:
            return row
        overlaps = row[..., -(count**2) :].reshape(*row.shape[:-1], count, count)
        return np.concatenate([row[..., : -(count**2)], np.linalg.eigvalsh(overlaps)], -1)

    def _row(self, position: Tensor, chains: Chains | None) -> Tensor:
        """The features as one tensor.

        For several matrices it ends in their overlaps tr XY, not yet in their spectrum.
        """
        position = self.target.space.physical(position.double())
        actions = _actions(self.target, position, self._broken)
        spectra = _spectra(self.target, position, self.mirrored, chains)
        if not self.marks:
            return torch.cat([actions, spectra], 1)
        m2 = self.target.N * position.flatten(1).square().mean(1, keepdim=True)
        return torch.cat([actions[:, :1], m2, self.marks(position), actions[:, 1:], spectra], 1)

    @cached_property
    def _broken(self) -> list[Tensor]:
        """Families of simple operations that are not all symmetries."""
        target, count = self.target, self.target.space.count
        still = [index for index in range(count) if count > 1 and not target.traits.rotated[index]]
        pairs = itertools.combinations(still, 2) if len(still) <= _MOST_SWAPPED else ()
        families = [[element(count, tuple(range(count)))], [element(count, count)]]
        families += [[element(count, k) for k in still], [element(count, (), p) for p in pairs]]
        return [
            target.space.identity.new_tensor(np.array(family))
            for family in families
            if not all(each in target.traits.symmetries for each in family)
        ]

    def invariants(self, features: Array) -> Array:
        return np.delete(features, self.marked, -1)

    def aligned(self, features: Array, centre: Array, scale: Array, alike: bool = False) -> Array:
        """Each row, or all `alike`, under the symmetry that takes them nearest to `centre`."""
        if len(self.images) == 1:
            return features
        order: NDArray[np.int64] = np.abs(self.images) - 1
        signs, marks = np.sign(self.images), features[..., self.marked]
        weights = centre[self.marked] / (np.square(scale[self.marked])[order].mean(0) + 1e-200)
        pulls = np.zeros(order.shape)
        np.put_along_axis(pulls, order, weights * signs, 1)
        overlaps, result = marks @ pulls.T, features.copy()
        best = (overlaps.sum(0) + 0 * overlaps if alike else overlaps).argmax(-1)
        result[..., self.marked] = signs[best] * np.take_along_axis(marks, order[best], -1)
        return result


class FeaturesInTime(Features):
    """E/T, the Polyakov loop, and then the means over a few sites of one time's features.

    No choice of gauge or of the first site shows in them.
    """

    def __init__(self, target: Target) -> None:
        super().__init__(target.site, None)
        self.whole = target

    def __call__(self, points: Tensor) -> Array:
        return self.begun(Chains(self.whole, points)).cpu().numpy()

    def begun(self, chains: Chains) -> Tensor:
        space, state = cast(Circle, chains.space), chains.state
        some = modes_of(state.coordinates)[:, :: -(-space.sites // _MOST_SITES)]
        row = self._row(some.flatten(0, 1), None)
        if (count := space.count) > 1:
            overlaps = torch.linalg.eigvalsh(row[:, -(count**2) :].view(-1, count, count))
            row = torch.cat([row[:, : -(count**2)], overlaps], 1)
        height = space.energies(chains.terms, state)[0]
        if space.term:  # it lowers the weight by its value, whatever it adds to the energy
            height = height + space.term(state.angles) - space.term.energy(state.angles)
        first = [height, polyakov_loop(state.angles)["polyakov"]]
        if self.whole.time_fermions:  # they may tell apart what V cannot
            first += (trace(some).mean(1) * some.new_tensor(space.site.flags).eq(0)).unbind(1)
        return torch.cat([torch.stack(first, 1), row.unflatten(0, some.shape[:2]).mean(1)], 1)

    def finished(self, row: Array) -> Array:
        return row


@singledispatch
def features_of(space: Space, target: Target, symmetry: Symmetry | None) -> Features:
    return Features(target, symmetry)


features_of.register(Circle, lambda space, target, symmetry: FeaturesInTime(target))


def _actions(target: Target, position: Tensor, families: list[Tensor]) -> Tensor:
    """S; S at half the size; and the change of S under each operation of the families."""
    images = [
        target.traits.symmetries.images(position, each) for family in families for each in family
    ]
    values = (
        target.fast_energy(torch.cat([position, position / 2, *images])).view(-1, len(position)).T
    )
    changes = values[:, 2:] - values[:, :1]
    changes = torch.where(changes.abs() > 1e-9 * values[:, :1].abs(), changes, 0.0)  # rounding
    parts = [part.sort(1).values for part in changes.split([len(f) for f in families], 1)]
    return torch.cat([values[:, :2], *parts], 1).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)


def _spectra(target: Target, position: Tensor, mirrored: bool, chains: Chains | None) -> Tensor:
    if target.space.count == 1:
        own = (
            chains.eigenvalues()[:, 0] if chains else spectra(position.view(-1, target.N, target.N))
        )
        own = own - own.mean(1, keepdim=True) if chains and target.action.traceless[0] else own
        odd = own.pow(3 if target.action.traceless[0] else 1).sum(1, keepdim=True)
        return (odd.sign() * own).sort(1).values if mirrored else own
    # The matrix along the direction in which the traces point.
    x = unpack(position).view(len(position), target.space.count, target.N, target.N)
    radii = (x @ x).sum(1)
    pointer = trace(x).real
    if all(target.action.traceless):
        pointer = (x * radii.conj()[:, None]).real.sum((2, 3))
    pointer = pointer / per_chain(pointer.norm(dim=1) + 1e-300, pointer)
    both = pack(torch.stack([(pointer[..., None, None] * x).sum(1), radii], 1))
    found = (
        cast(Hermitian, chains.space).spectra_beside(chains.state, both)
        if chains
        else spectra(both)
    )
    flat = position.view(len(position), target.space.count, -1)
    return torch.cat([found.flatten(1), (flat @ flat.mT).flatten(1)], 1)
