"""Starts for scouts, besides an audit's particles; and their way down."""

import numpy as np
import torch
from torch import Tensor

from torchmmc.hermitian import dot, per_chain, trace
from torchmmc.randomness import normal, uniform
from torchmmc.vacua.audit.space import Space

_STEPS = 60


def on_ridges(space: Space, known: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Places that are high for their distance from zero, or from a multiple of the identity.

    A wide well hides a narrower one from hot particles. It does so least on the ridges that are
    farthest from the `known` packed draws, and a climb there ends at the hidden well's edge.
    """
    n, d = known.shape[-1], known[0].numel()
    shift = trace(known).mean(0)[..., None, None] * known.new_ones(n).diag() / n
    centres = per_chain(torch.arange(count, device=known.device) % 4 == 0, known) * shift
    radii = (known.flatten(1) - centres.flatten(1)[:, None]).square().sum(2).mean(1).sqrt()
    radii = radii * 2 ** (uniform(generator, (count,)) - 0.5)
    bottom = space.energy(known).min() - d

    def noise() -> Tensor:
        return per_chain(radii, known) * normal(generator, centres.shape) / d**0.5

    x = noise() / 2
    for step in np.geomspace(0.3, 0.02, _STEPS).tolist():
        height = (space.energy(centres + x) - bottom).abs()
        ascent = space.gradient(centres + x) / per_chain(height, x) - 2 * x / per_chain(
            dot(x, x) + radii**2, x
        )
        x = x + (step * per_chain(radii / dot(ascent, ascent).sqrt(), x) * ascent).nan_to_num(
            0, 0, 0
        )
    return centres + x + noise() * per_chain(uniform(generator, (count,)) ** 2, x) / 2


def sunk(space: Space, x: Tensor) -> Tensor:
    """By steepest descent, until a step gains little more than a fluctuation would.

    Those that are beyond a wall are left out.
    """
    if not len(x := x[space.energy(x).isfinite()]):
        return x
    energy, force = space.energy(x), space.gradient(x).double()
    rates = 1e-2 * (dot(x, x) / dot(force, force)).sqrt().nan_to_num(0, 0)
    for _ in range(_STEPS):
        trial = x - per_chain(rates, x) * force
        fall = energy - (new := space.energy(trial))
        x, energy = trial.where(per_chain(fall > 1, x), x), new.where(fall > 1, energy)
        force, rates = space.gradient(x).double(), rates * torch.where(fall > 0, 1.6, 0.4)
    return x
