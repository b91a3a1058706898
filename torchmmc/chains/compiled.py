"""Compiled trajectories, where the target has them. Each stands in for `System.flow`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.chains.integrators import Integrator
from torchmmc.kernels import jit_eigenvalues
from torchmmc.kernels.masses import HessianMass, Mass
from torchmmc.targets.general import Target
from torchmmc.targets.spectral import SpectralTarget

# It moves positions and momenta in place, given them and the sizes, steps, drifts and kicks.
Kernel = Callable[..., None]


def matrix_kernel(
    target: Target, mass: Mass, springs: tuple[Tensor, Tensor] | None = None
) -> Kernel | None:
    """`springs` are each chain's λ and C in a further energy λ(X − C)ᵀM(X − C)/2."""
    if target.quartic is None:
        return None
    arrays = springs and (springs[0].numpy(), springs[1].flatten(1).numpy())
    return partial(target.quartic.flow, mass, arrays)


def eigenvalue_kernel(spectral: SpectralTarget, mass: HessianMass) -> Kernel | None:
    if not (slopes := spectral.slopes):
        return None
    inverses = mass.frames.arrays(spectral.force_dtype)[-1]
    return lambda *own: jit_eigenvalues.flow(*own, *slopes, inverses, mass.vacuum.numpy())


def rule_arrays(
    integrator: Integrator, step_size: Tensor, steps: int | Sequence[int]
) -> tuple[NDArray[Any], ...]:
    sizes = np.ascontiguousarray(step_size.numpy(), np.float64)
    counts = np.full(len(sizes), steps, np.int64)
    return sizes, counts, np.array(integrator.drifts), np.array(integrator.kicks)


def run_kernel(
    kernel: Kernel,
    integrator: Integrator,
    position: Tensor,
    momentum: Tensor,
    step_size: Tensor,
    steps: int | Sequence[int],
) -> tuple[Tensor, Tensor]:
    x, p = (np.array(v.flatten(1).numpy(), np.float64, order="C") for v in (position, momentum))
    kernel(x, p, *rule_arrays(integrator, step_size, steps))
    ends = [torch.from_numpy(v).view(position.shape).to(position.dtype) for v in (x, p)]
    return ends[0], ends[1]
