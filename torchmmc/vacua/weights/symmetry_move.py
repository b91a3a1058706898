"""Exact moves of tethered chains along the symmetries of the action.

A symmetry changes only the part of the tether that is linear in X. Visiting the discrete
images adds each of them to log Z once, whether or not a path leads there. The continuous ones
are the few flat directions, along which HMC would only diffuse.
"""

import torch
from torch import Tensor

from torchmmc.backends.metropolis import metropolis
from torchmmc.hermitian import dot
from torchmmc.randomness import categorical, normal
from torchmmc.targets.rotations import Rotations
from torchmmc.targets.symmetries import Symmetries
from torchmmc.targets.target import Target
from torchmmc.vacua.weights.tie import Tie

_POOL = 256  # turns, and as many inverses
_NUDGE = 1e-4  # an angle, for the differences that give each generator's speed
_WIDEST = 10  # times N^(3/2): the largest angle, for a generator that hardly moves the anchor
_FINEST = 64  # times the degrees of freedom: the squared ratio of the largest turn to the least


class SymmetryMove:
    def __init__(self, target: Target, group: Symmetries, rotations: Rotations, tie: Tie) -> None:
        self.target, self.rotations, self.tie, anchor = target, rotations, tie, tie.anchor
        self.group = group
        if not (count := len(rotations)):
            return
        nudges = _NUDGE * torch.eye(count, dtype=anchor.dtype, device=anchor.device)
        speeds = (rotations.turned(anchor, *rotations.elements(nudges)) - anchor) / _NUDGE
        around = (dot(anchor, anchor) / dot(speeds, speeds).mean().clamp(min=1e-300)).sqrt()
        # Half the turns go anywhere. The rest reach down to what a tether leaves free.
        sizes = torch.linspace(-1, 1, _POOL, dtype=anchor.dtype, device=anchor.device).clamp(min=0)
        sizes = (
            2
            * around.clamp(max=_WIDEST * target.N**1.5)
            * (_FINEST * anchor.numel()) ** (-sizes / 2)
        )
        angles = sizes[:, None] * normal(
            torch.Generator(anchor.device).manual_seed(0), (_POOL, count)
        )
        self.pool = rotations.elements(torch.cat([angles, -angles]))
        inverses = [part.roll(_POOL, 0) for part in self.pool]
        self.ends = tie.centre, tie.noise
        self.turned_ends = [rotations.turned(end, *inverses).flatten(1).T for end in self.ends]

    def __call__(self, position: Tensor, generator: torch.Generator) -> Tensor:
        """Move each chain along the symmetries.

        The order is a palindrome, so one test at the end sees to all but the linear term.
        """
        group, tie = self.group, self.tie
        if len(group) == 1 and not len(self.rotations):
            return position
        linear = tie.linear()[: len(position)]
        x = self._turn(position, generator)
        x = group.images(x, group.elements[categorical(generator, group.overlaps(x, linear))])
        x = self._turn(x, generator)
        old, new = (
            self.target.fast_energy(v) + tie.energy(v) + dot(v, linear) for v in (position, x)
        )
        return metropolis("symmetry", position, x, old - new, new, generator).choose(x, position)

    def _turn(self, x: Tensor, generator: torch.Generator) -> Tensor:
        """Pick a turn by the root of its gain. The ratio of the two sums is then the test."""
        if not len(self.rotations):
            return x
        stiffness, amplitude = self.tie.stiffness[: len(x)], self.tie.amplitude[: len(x)]

        def half_gains(x: Tensor) -> Tensor:
            centre, noise = (
                x.flatten(1) @ turned - dot(x, end)[:, None]
                for turned, end in zip(self.turned_ends, self.ends, strict=True)
            )
            return (stiffness[:, None] * centre + amplitude[:, None] * noise) / 2

        forth = half_gains(x)
        chosen = categorical(generator, forth)
        turned = self.rotations.turned(x, *(part[chosen] for part in self.pool))
        log_ratio = forth.logsumexp(1) - half_gains(turned).logsumexp(1)
        return metropolis("turn", x, turned, log_ratio, stiffness, generator).choose(turned, x)
