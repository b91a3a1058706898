"""The way down from an audit's particles, before scouts start there."""

import numpy as np
import torch
from torch import Tensor

from torchmmc.hermitian import dot, per_chain
from torchmmc.vacua.audit.space import Space

_STEPS = 60
_FAR = 3.0  # a ratio of squared sizes


def sunk(space: Space, x: Tensor, least_fall: float = 1, steps: int = _STEPS) -> Tensor:
    """By steepest descent, until a step gains little more than a fluctuation would."""
    energy, force = space.energy(x), space.gradient(x).double()
    rates = 1e-2 * (dot(x, x) / dot(force, force)).sqrt().nan_to_num(0, 0)
    for _ in range(steps):
        trial = x - per_chain(rates, x) * force
        fall = energy - (new := space.energy(trial))
        taken = fall > least_fall
        x, energy = trial.where(per_chain(taken, x), x), new.where(taken, energy)
        force, rates = space.gradient(x).double(), rates * torch.where(fall > 0, 1.6, 0.4)
    return x


def in_valleys(space: Space, x: Tensor, known: Tensor) -> Tensor:
    """Those far beyond the `known` draws that neither sink back to them nor face a barrier.

    Scouts would take each such place for a vacuum, since they only diffuse along a flat valley.
    """
    size = dot(known, known).max()
    found = dot(x, x) > _FAR * size
    if not found.any():
        return found
    cold = sunk(space, x[found], 0, 2 * _STEPS)
    least, start = (size / dot(cold, cold)).sqrt(), space.energy(cold)
    way = [space.energy(per_chain(least**k, cold) * cold) for k in np.linspace(0.02, 1, 50)]
    found[found.clone()] = (least**2 * _FAR < 2) & (torch.stack(way).amax(0) < start + 1)
    return found
