"""The formula of matrix quantum mechanics: the potential at one site."""

import contextlib
from typing import Any

import torch
from torch import Tensor

from torchmmc.actions.base import Action, unbounded
from torchmmc.actions.mechanics import Mechanics
from torchmmc.backends.system import Function
from torchmmc.errors import InputError
from torchmmc.hermitian import pack, per_chain, trace, unpack
from torchmmc.machine import CPU
from torchmmc.spaces.base import Space
from torchmmc.targets.formula import Formula
from torchmmc.targets.symmetries import alike

# A temperature over a frequency, at which the moves in time no longer mix.
_CLASSICAL = 2e4


class Static(Action):
    """V/T, the action of matrices that do not depend on time."""

    def __init__(self, mechanics: Mechanics) -> None:
        super().__init__(mechanics.N, mechanics.matrices, mechanics.traceless)
        self.mechanics = mechanics

    def forward(self, phi: Tensor) -> Tensor:
        return self.mechanics.potential(phi) / self.mechanics.temperature


class PotentialFormula(Formula):
    action: Static

    def __init__(self, action: Static, space: Space) -> None:
        super().__init__(action, space)
        self.mechanics, self.name = action.mechanics, type(action.mechanics).__name__

    def written(self, phi: Tensor) -> tuple[Function, Tensor]:
        return self.mechanics.potential, self._own_copy(phi).contiguous()

    def check_size(self, size: float) -> None:
        if (ratio := size * self.mechanics.temperature**0.5) > _CLASSICAL:
            raise InputError(
                f"{self.full_name} is classical: the temperature is about {ratio:.0e} times its "
                "frequencies; lower it, or sample V/T as a torchmmc.Action without time"
            )

    @property
    def full_name(self) -> str:
        return f"{self.name} at model.temperature={self.mechanics.temperature:g}"

    def described(self, target: Any) -> dict[str, Any]:
        """V at fixed matrices. It tells models on different lattices apart, whatever their keys."""
        values = []
        for scale in (0.1, 1, 10):
            with contextlib.suppress(Exception):  # far from the start, a user's code may refuse
                x = self.space.physical(pack(scale * self.space.probes()))
                values += (self.mechanics.temperature * target.energy(x)).tolist()
        return {"potential": values}

    def check_form(self, target: Any) -> None:
        if self.mechanics.gauged and not target.traits.invariant:
            raise InputError(
                f"{self.name}.potential changes under X → UXU†, so it cannot be gauged; make it "
                "invariant, or use gauged=False"
            )
        if not target.has_walls:  # which may hold what V leaves free
            self._require_nothing_free(target)

    def _require_nothing_free(self, target: Any) -> None:
        space, probe = self.space, target.finite_probes[2]
        noise = space.random(torch.Generator(CPU).manual_seed(0), space.count + 1).to(space.device)
        x = space.physical(pack(probe + 0.1 * probe.abs().max() * noise))
        slopes = target.precise_gradient(x)

        def is_free(way: Tensor) -> bool:
            """Whether V is level this way. Autograd may not see all of V, so values tell."""
            sizes = x.new_tensor([1, 30, -1e3]).repeat_interleave(len(x)) * x.abs().max()
            moved = x.repeat(3, 1, 1, 1) + per_chain(sizes, x) * way
            after, before = (self.mechanics.potential(unpack(each)) for each in (moved, x))
            return alike(after, before.repeat(3), 1e-6, 1e-300)

        level = slopes.abs().amax((0, 2, 3)) <= 1e-13 * slopes.abs().max()
        for index, only in enumerate(torch.eye(space.count, dtype=x.dtype, device=x.device)):
            if level[index] and is_free(only[:, None, None] * x[0]):
                raise unbounded(
                    f"{self.name}.potential leaves matrix {index + 1} free; give it a mass"
                )
        own = x.new_tensor([not flag for flag in self.action.traceless]).bool()
        if own.any():
            way = x.new_zeros(space.count)
            way[own] = torch.linalg.svd(trace(slopes)[:, own]).Vh[-1]
            if is_free(way[:, None, None] * space.identity):
                raise unbounded(f"{self.name}.potential leaves a trace free; use traceless=True")
