"""The discrete symmetries of an action: negating and permuting matrices, and transposing them."""

import itertools
from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.hermitian import per_chain

_LARGEST = 1024
# Loose, because every move to an image has an accept test.
_TOLERANCE, _FLOOR = 1e-7, 1e-9
_CHECKED = 16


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
        """Those that hold at the packed `probes`."""
        before = energy(probes)
        probes, before = probes[before.isfinite()], before[before.isfinite()]
        group, generators = cls(probes.new_tensor(np.eye(count + 1)[None])), list[Array]()
        for candidate in _candidates(count) if len(probes) else ():
            if candidate in group:
                continue
            after = energy(group.images(probes, probes.new_tensor(candidate)))
            if alike(after, before, _TOLERANCE, _FLOOR) and (
                larger := _closure([*generators, candidate])
            ):
                group, generators = (
                    cls(probes.new_tensor(np.array(larger))),
                    [*generators, candidate],
                )
        return group

    def hold_at(self, energy: Callable[[Tensor], Tensor], packed: Tensor) -> bool:
        """A proper subgroup has at most half of the elements, so a few of them tell."""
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
    """Index `count` among the `negated` stands for transposition."""
    matrix = np.diag(np.where(np.isin(np.arange(count + 1), np.array(negated)), -1.0, 1.0))
    matrix[list(swapped)] = matrix[list(swapped[::-1])]
    return matrix


def _candidates(count: int) -> list[Array]:
    """Every pattern of signs for a few matrices and the simple ones for many; then with a swap."""
    indices = range(count)
    sizes = range(count + 1) if count <= 4 else (0, 1, 2, count)
    signs = [tuple(indices), *(s for size in sizes for s in itertools.combinations(indices, size))]
    plain = [element(count, sign + flip) for sign in signs for flip in ((), (count,))]
    swaps = [
        element(count, sign + flip, pair)
        for pair in itertools.combinations(indices, 2)
        for sign in dict.fromkeys([(), pair[:1], pair, tuple(indices)])
        for flip in ((), (count,))
    ]
    return plain + swaps * (count <= 5)


def _closure(generators: list[Array]) -> list[Array] | None:
    group = [np.eye(len(generators[0]))]
    seen = {_key(group[0])}
    for member in group:
        for product in np.array(generators) @ member:
            if (key := _key(product)) not in seen:
                seen.add(key)
                group.append(product)
        if len(group) > _LARGEST:
            return None
    return group


def _key(matrix: Array) -> bytes:
    return matrix.astype(np.int8).tobytes()
