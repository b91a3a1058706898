"""What an action seems to be like, from its values at a few test matrices.

These are guesses. A move that relies on one has an accept test, and a search checks them on the
vacua that it finds.
"""

import contextlib
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchmmc.backends.system import Function
from torchmmc.hermitian import per_chain, random_unitary
from torchmmc.machine import CPU
from torchmmc.spaces.base import Space
from torchmmc.targets.rotations import Rotations
from torchmmc.targets.symmetries import Symmetries, alike, element

_BISECTIONS = 36  # of the way to a wall; over the last third, even a logarithm rises by 8
_FAR_SCALES = (0.03, 0.3, 2.0, 4.0, 10.0, 30.0, 1e3)


class Traits:
    """The symmetries and walls of an `energy`, which is finite at the matrices of `probes`.

    Without `discrete`, it is taken to have no discrete symmetry.
    """

    def __init__(
        self,
        space: Space,
        energy: Function,
        gradient: Function,
        probes: Callable[[], Tensor],
        discrete: bool = True,
    ) -> None:
        self.discrete = discrete
        self.space, self._energy, self._gradient, self._probes = space, energy, gradient, probes

    @cached_property
    def _points(self) -> Tensor:
        return self.space.pack(self._probes())

    def _is_even_at(self, points: Tensor) -> bool:
        return alike(self._energy(points), self._energy(-points), 1e-11)

    @cached_property
    def even(self) -> bool:
        """Whether S(−Φ) = S(Φ), walls included."""
        if not self.discrete:
            return False
        for scale in _FAR_SCALES:
            with contextlib.suppress(Exception):  # far from where it is meant for, it may refuse
                if not self._is_even_at(scale * self._points[:1]):
                    return False
        return self._is_even_at(self._points)

    @cached_property
    def _beyond_walls(self) -> Tensor:
        probes = self.space.pack(self.space.probes())
        probes = torch.cat([probes, -probes, 3 * probes])
        return probes[~self._energy(probes).isfinite()]

    @property
    def has_walls(self) -> bool:
        """Whether the weight is zero at some of the probes or their negatives."""
        return bool(len(self._beyond_walls))

    @cached_property
    def has_hard_walls(self) -> bool:
        """Whether S stays level up to those walls, so that no force turns a trajectory back."""
        if not self.has_walls:
            return False
        outside, levels = self._beyond_walls, []
        inside = self._points[:1].expand_as(outside)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            finite = per_chain(self._energy(middle).isfinite(), middle)
            inside, outside = middle.where(finite, inside), outside.where(finite, middle)
            levels.append(inside)
        rises = self._energy(levels[-1]) - self._energy(levels[-_BISECTIONS // 3])
        return bool(rises.median() < 1)

    @cached_property
    def invariant(self) -> bool:
        """Whether S(UΦU†) = S(Φ)."""
        space, generator = self.space, torch.Generator(CPU).manual_seed(1)
        u = random_unitary(generator, (space.N, space.N)).to(space.device)
        before, after = (
            self._energy(self._points),
            self._energy(space.pack(u @ self._probes() @ u.mH)),
        )
        finite = before.isfinite()
        return bool(finite.any()) and torch.allclose(before[finite], after[finite], 1e-10, 0)

    @cached_property
    def symmetries(self) -> Symmetries:
        if not self.discrete:
            return Symmetries(self._points.new_tensor(element(self.space.count)[None]))
        return Symmetries.found(self._energy, self._points, self.space.count)

    @property
    def mirrored(self) -> bool:
        """Whether Φ → −Φ is among the `symmetries`, which unlike `even` may be slightly broken."""
        return element(self.space.count, tuple(range(self.space.count))) in self.symmetries

    @cached_property
    def rotated(self) -> list[bool]:
        """For each matrix, whether a continuous symmetry mixes it with others."""
        turns = Rotations.found(self._gradient, self._points[1:2], colours=False).flavours
        return list((turns.abs().sum((0, 1)) > 1e-2).tolist())
