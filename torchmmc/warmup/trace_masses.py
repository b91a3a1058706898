"""Masses for the traces, which are the slowest modes near a transition that breaks Φ → −Φ."""

import torch
from torch import Tensor

from torchmmc.hermitian import pack, random_hermitian
from torchmmc.targets.general import Target

_LIGHTEST, _WORTHWHILE = 0.05, 0.7


def trace_masses(target: Target, packed: Tensor, generator: torch.Generator) -> list[float]:
    """For each matrix, the mass at which its trace swings as fast as a typical entry.

    The list is empty if no trace is soft enough to pay for it.
    """
    packed = packed[:16].double()
    gradient = target.gradient(packed)
    nudge = 1e-2 * float(packed.square().mean().sqrt())

    def curvatures(direction: Tensor) -> Tensor:
        change = target.gradient(packed + nudge * direction) - gradient
        along = (change * direction).sum((-2, -1)) / (nudge * direction.square().sum((-2, -1)))
        return along.abs().mean(0).flatten()

    typical = curvatures(pack(random_hermitian(generator, packed.shape)) * target.N**0.5)
    masses = (curvatures(target.identity) / typical).nan_to_num(nan=1.0).clamp(_LIGHTEST, 1)
    if target.traceless is not None:  # these traces are never measured
        masses = torch.where(target.traceless.flatten(), 1.0, masses)
    return masses.tolist() if masses.min() < _WORTHWHILE else []
