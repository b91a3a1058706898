"""Marks: features that tell apart copies of a vacuum, which have the same spectra and the same S.

They are the parts of the matrices, and the traces of short words in them, that the checked
continuous symmetries leave alone. A discrete symmetry permutes them, and changes their signs.
"""

import itertools
import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.data import Array
from torchmmc.hermitian import unpack
from torchmmc.randomness import normal
from torchmmc.targets.target import Target
from torchmmc.vacua.symmetry import Symmetry

_MOST_WORDS = 220  # of one length
_MOST_PAIRS = 1024  # words of two letters; their projector has the square of that
# Below these, a generator, a mark's relative variance and an eigenvalue are only rounding.
_NO_TURN, _DEAD, _NULL = 1e-2, 1e-6, 1e-4


class Marks:
    """The parts of the matrices, and the traces of short words, that symmetries leave alone.

    Attributes:
        images: (G, k); under each element, the signed number from 1 of the mark that each becomes.
    """

    def __init__(self, target: Target, symmetry: Symmetry) -> None:
        self.count, self.n, like = target.space.count, target.N, target.space.identity
        generator = torch.Generator(target.device).manual_seed(0)
        self.basis = None if symmetry.commutant is None else like.new_tensor(symmetry.commutant)
        self.central = self.basis is not None and len(self.basis) == 1
        # Real, so that transposing the matrices only conjugates a trace.
        letters = normal(generator, (2, self.n, self.n))
        self.letters = unpack(self._projected((letters + letters.mT)[:, None])[:, 0])
        turning = bool(np.abs(symmetry.flavours).sum() > _NO_TURN)
        longest = 1 if self.basis is None and not turning else 2 if self.count == 1 else 4
        limits = (math.inf, _MOST_PAIRS, _MOST_WORDS, _MOST_WORDS)[:longest]
        self.projectors = [
            like.new_tensor(_invariant(symmetry.flavours * turning, length))
            for length, limit in enumerate(limits, 1)
            if self.count**length <= limit
        ]

        blocks = self._blocks(target.space.physical(normal(generator, (4, *target.space.shape))))
        sizes = [part.flatten(1).square().mean(0) for part in self._averaged(blocks)]
        pairs = zip(sizes, blocks, strict=True)
        alive = torch.cat([size > _DEAD * block.square().mean() + 1e-20 for size, block in pairs])
        images = _images(symmetry.elements, [block.shape[2:] for block in blocks])
        kept = alive.cpu().numpy()[np.abs(images) - 1].all(0)
        self.kept = torch.as_tensor(np.flatnonzero(kept), device=target.device)
        numbers = np.sign(images) * np.cumsum(kept)[np.abs(images) - 1]
        self.images: NDArray[np.int64] = np.unique(numbers[:, kept], axis=0)

    def _projected(self, packed: Tensor) -> Tensor:
        if self.basis is None:
            return packed
        return (packed.flatten(2) @ self.basis.T @ self.basis).view_as(packed)

    def _blocks(self, physical: Tensor) -> list[Tensor]:
        """For each length, the words (chains, words, ...): packed matrices, or Re and Im."""
        packed = physical.reshape(len(physical), self.count, self.n, self.n)
        first = packed.diagonal(dim1=2, dim2=3).sum(2)[..., None, None]
        blocks = [first if self.central else self._projected(packed)]
        if len(self.projectors) == 1:
            return blocks
        x, (one, other) = unpack(packed), self.letters
        halves = [(x, x)] if self.central else [(one @ x, x), (one @ x, other @ x)]
        traces = [torch.stack([_traces(*pair) for pair in halves], 2)]
        if len(self.projectors) > 2:
            pairs = (x[:, :, None] @ x[:, None]).flatten(1, 2)
            traces += [
                _traces(pairs, rest)[..., None] for rest in (x, pairs)[: len(self.projectors) - 2]
            ]
        return blocks + [torch.view_as_real(each)[:, :, :, None] for each in traces]

    def _averaged(self, blocks: list[Tensor]) -> list[Tensor]:
        return [p @ block.flatten(2) for p, block in zip(self.projectors, blocks, strict=True)]

    def __call__(self, physical: Tensor) -> Tensor:
        """The marks (chains, k) of packed matrices."""
        parts = self._averaged(self._blocks(physical))
        return torch.cat([part.flatten(1) for part in parts], 1)[:, self.kept]


def _traces(left: Tensor, right: Tensor) -> Tensor:
    """tr of each matrix of `left` times each of `right`, (chains, pairs)."""
    return (left.flatten(2) @ right.mT.flatten(2).mT).flatten(1)


def _invariant(flavours: Array, length: int) -> Array:
    """The projector onto the sums of words that rotations of the matrices leave alone."""
    count = flavours.shape[-1]
    if not flavours.any():
        return np.eye(count**length)
    squares = np.zeros((count**length,) * 2)
    for turn in np.tensordot(np.random.default_rng(0).normal(size=(3, len(flavours))), flavours, 1):
        sides = [(np.eye(count**k), np.eye(count ** (length - 1 - k))) for k in range(length)]
        change = np.sum([np.kron(np.kron(left, turn), right) for left, right in sides], 0)
        squares += change.T @ change
    values, vectors = np.linalg.eigh(squares)
    null = vectors[:, values < _NULL * values[-1]]
    return np.asarray(null @ null.T)


def _images(elements: Array, shapes: list[torch.Size]) -> NDArray[np.int64]:
    """How each symmetry permutes the marks, found by acting on their own numbers."""
    count, rows = elements.shape[1] - 1, []
    sizes = [count**length * math.prod(shape) for length, shape in enumerate(shapes, 1)]
    blocks = np.split(np.arange(1, sum(sizes) + 1), list(itertools.accumulate(sizes))[:-1])
    for element in elements.astype(np.int64):
        row = []
        for length, (block, shape) in enumerate(zip(blocks, shapes, strict=True), 1):
            block = block.reshape(*[count] * length, *shape)
            for _ in range(length):
                block = np.tensordot(element[:-1, :-1], block, (1, length - 1))
            if element[-1, -1] < 0:
                block = block.mT if length == 1 else block * [1, -1]
            row.append(block.ravel())
        rows.append(np.concatenate(row))
    return np.array(rows)
