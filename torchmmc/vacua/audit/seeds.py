"""Starts for scouts, besides an audit's particles; and their way down."""

import numpy as np
import torch
from torch import Tensor

from torchmmc.hermitian import dot, per_chain, trace
from torchmmc.randomness import normal, uniform
from torchmmc.vacua.audit.space import Space

_STEPS = 60
_ROUNDS, _EACH, _PLUNGES = 8, 32, 5
_MOST_NARROW, _DISTINCT = 24, 0.02  # and the least difference of their S
_FAR = 3.0  # a ratio of squared sizes


def in_narrow_wells(space: Space, known: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """The lowest of many quick descents, from around the ridges between the `known` packed draws.

    A wide well hides a narrower one from hot particles, and least so on those ridges. A narrow
    well that matters is deep, so its bottom stands out.
    """
    centres, ridges, radii = _ridges(space, known, count, generator)
    ends, energies = list[Tensor](), list[Tensor]()
    for _ in range(_ROUNDS):
        rows = torch.arange(count, device=known.device).repeat(_EACH)
        spread = radii[rows] * (0.3 + 0.8 * uniform(generator, rows.shape))
        noise = normal(generator, (len(rows), *known.shape[1:])) / known[0].numel() ** 0.5
        x = (centres + ridges / 2)[rows] + per_chain(spread, noise) * noise
        energy = space.energy(x := _plunged(space, x))
        kept = _lowest_distinct(energy)
        ends, energies = [*ends, x[kept]], [*energies, energy[kept]]
        if energy.isfinite().double().mean() < 0.5:  # among walls, such descents are of little use
            break
    return torch.cat(ends)[_lowest_distinct(torch.cat(energies))]


def _plunged(space: Space, x: Tensor) -> Tensor:
    """By the steps of Barzilai and Borwein, which reach the bottom of a round well at once."""
    force = space.gradient(x).double()
    rates = 1e-2 * (dot(x, x) / dot(force, force)).sqrt()
    for _ in range(_PLUNGES):
        step = per_chain(rates.nan_to_num(0, 0), x) * force
        x, before, force = x - step, force, space.gradient(x - step).double()
        rates = (dot(step, before - force) / dot(before - force, before - force)).abs()
    return x


def _lowest_distinct(energies: Tensor) -> Tensor:
    values, order = energies.sort(stable=True)
    distinct = torch.cat([values[:1] < torch.inf, values.diff() > _DISTINCT]) & values.isfinite()
    return order[distinct][:_MOST_NARROW]


def _ridges(
    space: Space, known: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Origins, offsets from them at which S is high for the distance, and typical distances."""
    n, d = known.shape[-1], known[0].numel()
    shift = trace(known).mean(0)[..., None, None] * known.new_ones(n).diag() / n
    centres = per_chain(torch.arange(count, device=known.device) % 4 == 0, known) * shift
    radii = (known.flatten(1) - centres.flatten(1)[:, None]).square().sum(2).mean(1).sqrt()
    radii = radii * 2 ** (uniform(generator, (count,)) - 0.5)
    bottom = space.energy(known).min() - d

    x = per_chain(radii, known) * normal(generator, centres.shape) / (2 * d**0.5)
    for step in np.geomspace(0.3, 0.02, _STEPS).tolist():
        height = (space.energy(centres + x) - bottom).abs()
        ascent = space.gradient(centres + x) / per_chain(height, x)
        ascent -= 2 * x / per_chain(dot(x, x) + radii**2, x)
        ascent *= step * per_chain(radii / dot(ascent, ascent).sqrt(), x)
        x = x + ascent.nan_to_num(0, 0, 0)
    return centres, x, radii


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
