"""A user's term W(α) in the action of a thermal circle, which sees only the holonomy."""

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmmc.errors import InputError, first_line
from torchmmc.machine import CPU
from torchmmc.randomness import uniform
from torchmmc.spaces.time_lattice import TimeLattice

_STEP = 1e-5  # of log β or of an angle, for the derivative by it


class HolonomyTerm:
    """The `holonomy_term` of a `Mechanics`. It need not be differentiable by autograd."""

    def __init__(self, mechanics: Any, lattice: TimeLattice) -> None:
        self.mechanics, self.lattice = mechanics, lattice

    def __call__(self, angles: Tensor) -> Tensor:
        values: Tensor = self.mechanics.holonomy_term(angles.clone())
        return values.detach().double()

    def gradient(self, angles: Tensor) -> Tensor:
        shifts = _STEP * angles.new_ones(angles.shape[1]).diag()
        higher, lower = (self((angles[:, None] + k * shifts).flatten(0, 1)) for k in (1, -1))
        return (higher - lower).view(angles.shape) / (2 * _STEP)

    @cached_property
    def _nearby(self) -> list[Any]:
        """The model at a slightly lower and a slightly higher temperature."""
        models = [copy.copy(self.mechanics) for _ in range(2)]
        for model, sign in zip(models, (-1, 1), strict=True):
            vars(model)["temperature"] = self.lattice.temperature * math.exp(sign * _STEP)
        return models

    def energy(self, angles: Tensor) -> Tensor:
        """β ∂W/∂β, which is what the term adds to E/T."""
        colder, hotter = (HolonomyTerm(model, self.lattice)(angles) for model in self._nearby)
        return (colder - hotter) / (2 * _STEP)

    def probes(self, device: torch.device) -> Tensor:
        """Test angles (8, N), from close together to all around the circle."""
        noise = uniform(torch.Generator(CPU).manual_seed(0), (8, self.mechanics.N + 1)).to(device)
        spreads = torch.linspace(0.05, 1, 8, dtype=noise.dtype, device=device)[:, None]
        return 2 * math.pi * (spreads * noise[:, 1:] + noise[:, :1] - 1)

    def check(self, device: torch.device) -> None:
        """Refuse a term that is no function of each chain's holonomy."""
        name, angles = f"{type(self.mechanics).__name__}.holonomy_term", self.probes(device)
        if not self.lattice.gauged:
            raise InputError(f"{name} needs a holonomy, and there is none with gauged=False")
        try:
            values = self.mechanics.holonomy_term(angles.clone())
        except Exception as error:
            raise InputError(
                f"{name} raised {type(error).__name__}: {first_line(error)}"
            ) from error
        if not isinstance(values, Tensor) or values.is_complex() or values.shape != (len(angles),):
            raise InputError(f"{name} must return a real tensor, with one number for each chain")
        if not values.isfinite().all():
            raise InputError(f"{name} must be finite for every holonomy")
        turned = angles + 2 * math.pi * (torch.arange(angles.shape[1], device=device) == 0)
        others = {
            "mixes the chains, or is random": torch.cat([self(x) for x in angles.split(1)]),
            "changes when an angle turns by 2π; write it with exp(iα)": self(turned),
            "changes with the order of the angles": self(angles.roll(1, 1)),
            "changes when two angles are swapped": self(
                angles[:, [1, 0, *range(2, angles.shape[1])]]
            ),
        }
        for fault, other in others.items():
            if not torch.allclose(other, self(angles), 1e-6, 1e-6):
                raise InputError(f"{name} {fault}")
