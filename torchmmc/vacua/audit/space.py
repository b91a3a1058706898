"""What an audit anneals: the matrices, or the eigenvalues alone; and what that costs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchmmc.backends.compiled import Compiled
from torchmmc.backends.kernels.lanes import LANES
from torchmmc.chains.confinement import nearness
from torchmmc.hermitian import unpack
from torchmmc.spaces.well import Well
from torchmmc.targets.target import Target

Function = Callable[[Tensor], Tensor]

_SECONDS_EACH = 2e-9, 2e-10  # that torch takes for an entry of a result, and for a product
_SECONDS_PER_CALL = 2e-6
_CUBIC = ("mm", "bmm", "addmm", "baddbmm")
_GPU_GAIN = 30


@dataclass(frozen=True)
class Space:
    """The integral of exp(−energy), times exp(`offset`), is Z as the search measures it.

    `states` takes positions to what a `Well` confines.
    """

    unconfined: Function
    gradient: Function
    compiled: Compiled | None
    offset: float
    states: Function
    well: Well | None

    @classmethod
    def of_matrices(cls, target: Target, well: Well | None) -> Self:
        own = target.fast_energy, target.fast_gradient, target.compiled
        return cls(*own, target.trace_offset, lambda x: target.physical(unpack(x)), well)

    @classmethod
    def of_eigenvalues(cls, target: Target, well: Well | None) -> Self:
        """In the walls' free coordinates, and in any order. Z is that of ascending ones."""
        assert target.spectral
        compiled, (energy, gradient) = (
            target.spectral_compilation.compiled,
            target.spectral.dynamics,
        )
        own = (compiled.values, compiled.gradients) if compiled else (energy, gradient)
        walls = target.spectral.potential.walls
        return cls(*own, compiled, -math.lgamma(target.N + 1), walls.confined, well)

    def energy(self, x: Tensor) -> Tensor:
        """+∞ where there is no weight."""
        energy = self.unconfined(x)
        inside = energy.isfinite() & (
            nearness(self.well, self.states(x)) < 1 if self.well else True
        )
        return energy.where(inside, torch.inf)

    def seconds(self, batch: Tensor) -> float:
        """About what the force takes for each of these particles. It is counted, never timed."""
        if self.compiled:
            return self.compiled.seconds / LANES
        with _Work() as work:
            self.gradient(batch)
        calls = work.calls * _SECONDS_PER_CALL * (len(batch) > 1)  # many, if S raises at walls
        return (work.seconds / (1 if batch.is_cpu else _GPU_GAIN) + calls) / len(batch)


class _Work(TorchDispatchMode):
    seconds, calls = 0.0, 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += 1
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if isinstance(result, Tensor) and not func.is_view:
            self.seconds += _SECONDS_EACH[0] * result.numel()
        if name in _CUBIC:
            self.seconds += _SECONDS_EACH[1] * result.numel() * args[-1].shape[-2] + 2e-7
        elif "linalg" in name and isinstance(args[0], Tensor) and args[0].ndim > 1:
            self.seconds += 10 * _SECONDS_EACH[1] * args[0].numel() * args[0].shape[-1] + 3e-6
        return result
