"""The discrete symmetries of an action: negating and permuting matrices, and transposing them."""

import itertools
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.hermitian import per_chain

_LARGEST, _MOST_ENTRIES = 1024, 2**24  # elements of a group, and entries of them all
# Loose, because every move to an image has an accept test.
_TOLERANCE, _FLOOR = 1e-7, 1e-9
_CHECKED = 16
_MOST_PAIRED = 12  # of more matrices, only neighbours are negated in pairs


class Symmetries:
    """The group that the candidates generate, as far as it has at most `_LARGEST` elements.

    An element is an (M + 1, M + 1) matrix: a signed permutation of the M matrices, and in the
    corner −1 if it also transposes them.

    Attributes:
        elements: (G, M + 1, M + 1), the identity first.
    """

    def __init__(self, elements: Tensor) -> None:
        self.elements, self.count = elements, elements.shape[1] - 1
        self._members = set(map(_key, elements.cpu().numpy()))

    @classmethod
    def found(cls, energy: Callable[[Tensor], Tensor], probes: Tensor, count: int) -> Self:
        """The symmetries that hold at the packed `probes`."""
        before = energy(probes)
        probes, before = probes[before.isfinite()], before[before.isfinite()]
        group, generators = cls(probes.new_tensor(np.eye(count + 1)[None])), list[Array]()
        for candidate in _candidates(count) if len(probes) else ():
            if 2 * len(group) > _largest(count):  # one more generator at least doubles it
                break
            if candidate in group:
                continue
            after = energy(group.images(probes, probes.new_tensor(candidate)))
            if not alike(after, before, _TOLERANCE, _FLOOR):
                continue
            if (larger := _closure([*generators, candidate])) is not None:
                group, generators = cls(probes.new_tensor(larger)), [*generators, candidate]
        return group

    def hold_at(self, energy: Callable[[Tensor], Tensor], packed: Tensor) -> bool:
        """Whether the group holds at these points.

        A proper subgroup has at most half of the elements, so a few of them tell.
        """
        order = np.random.default_rng(0).permutation(len(self) - 1)[:_CHECKED] + 1
        before, images = energy(packed), (self.images(packed, self.elements[k]) for k in order)
        return all(alike(energy(image), before, _TOLERANCE, _FLOOR) for image in images)

    def __contains__(self, element: Array) -> bool:
        return _key(element) in self._members

    def __len__(self) -> int:
        return len(self.elements)

    def images(self, packed: Tensor, elements: Tensor) -> Tensor:
        """The images of packed matrices under one element, or under one for each chain."""
        elements = elements.to(packed.dtype).expand(len(packed), -1, -1)
        mixed = (elements[:, :-1, :-1] @ packed.reshape(len(packed), self.count, -1)).view_as(
            packed
        )
        return torch.where(per_chain(elements[:, -1, -1] < 0, mixed), mixed.mT, mixed)

    def overlaps(self, packed: Tensor, other: Tensor) -> Tensor:
        """(chains, G): the scalar product of `other` with every image of `packed`."""
        shape = (len(packed), self.count, -1)
        plain, transposed = (
            (other.reshape(shape) @ x.reshape(shape).mT).flatten(1)
            @ self.elements[:, :-1, :-1].flatten(1).T
            for x in (packed, packed.mT)
        )
        return torch.where(self.elements[:, -1, -1] < 0, transposed, plain)


def alike(one: Tensor, other: Tensor, tolerance: float, floor: float = 0.0) -> bool:
    """Whether two energies are the same, or both beyond a wall."""
    inside = one.isfinite()
    return torch.equal(inside, other.isfinite()) and torch.allclose(
        one[inside], other[inside], tolerance, floor
    )


def element(count: int, negated: object = (), swapped: tuple[int, ...] = ()) -> Array:
    """The operation that negates and swaps these matrices. Index `count` means transposition."""
    matrix = np.diag(np.where(np.isin(np.arange(count + 1), np.array(negated)), -1.0, 1.0))
    matrix[list(swapped)] = matrix[list(swapped[::-1])]
    return matrix


def _candidates(count: int) -> Iterator[Array]:
    """Every pattern of signs for a few matrices and the simple ones for many; then with a swap."""
    indices = range(count)
    sizes = range(count + 1) if count <= 4 else (0, 1, 2) if count <= _MOST_PAIRED else (0, 1)
    signs = [tuple(indices), *(s for size in sizes for s in itertools.combinations(indices, size))]
    signs += list(itertools.pairwise(indices)) * (count > _MOST_PAIRED)
    for sign, flip in itertools.product(signs, ((), (count,))):
        yield element(count, sign + flip)
    for pair in itertools.combinations(indices, 2) if count <= 5 else ():
        for sign in dict.fromkeys([(), pair[:1], pair, tuple(indices)]):
            yield from (element(count, sign + flip, pair) for flip in ((), (count,)))


def _largest(count: int) -> int:
    return min(_LARGEST, max(2, _MOST_ENTRIES // (count + 1) ** 2))


def _closure(generators: list[Array]) -> Array | None:
    """The group that some elements generate.

    It works on the signed number, from 1, of the column in which each row has its entry.
    """
    numbers = np.arange(1, len(generators[0]) + 1)
    signed = (np.array(generators) @ numbers).astype(np.int64)
    group, seen = [numbers], {numbers.tobytes()}
    for member in group:
        for product in np.sign(signed) * member[np.abs(signed) - 1]:
            if (key := product.tobytes()) not in seen:
                seen.add(key)
                group.append(product)
        if len(group) > _largest(len(numbers) - 1):
            return None
    members = np.array(group)[..., None]
    return np.where(np.abs(members) == numbers, np.sign(members), 0.0)


def _key(matrix: Array) -> bytes:
    return matrix.astype(np.int8).tobytes()
