"""Quick descents, for the wells that annealing misses.

A wide well hides a narrower one from hot particles, and least so on the ridges between the known
wells. A narrow well that matters is deep, so its bottom stands out among the descents' ends.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmmc.hermitian import dot, per_chain, trace
from torchmmc.randomness import normal, uniform
from torchmmc.vacua.audit.ground import Ground, first_rates, sunk

_RIDGES, _CLIMB = 64, 60  # and the steps up to them
_BATCH_ENTRIES, _PLUNGES = 2**18, 5  # of a round of descents, and their steps
_DESCENTS = 100  # times e^(d/2) in d dimensions; at d = 12, one in 10⁴ may reach a heavy well
_ROUGH_ROUNDS = 4  # where the descents do not reach a bottom
_SECONDS = 2.5  # for all rounds, by their estimate
_SECONDS_PER_ENTRY = 6e-8  # for all but the forces
_LANDED = 1e-6  # a ratio of squared forces
_MOST = 24  # ends
_NEAR, _LEVEL = 0.05, 0.02  # ends differ in place by this share of the radius, and so much in S
_PER_RIDGE = 4, 32  # descents in a round, at least and at most
_HEIGHT = 0.6  # the share of a ridge's offset up to which they start; its top leads far out
_CLIMB_SIZES = 0.3, 0.02  # the first and the last step up a ridge, as shares of the radius


@dataclass
class Ends:
    """The lowest distinct ends of descents, the lowest first.

    Attributes:
        counts: of the descents that have reached each.
        landed: whether most reach a bottom. Then none of the ends is in a known vacuum.
    """

    places: Tensor
    energies: Tensor
    counts: Tensor
    landed: bool = False

    def joined(self, more: "Ends", ground: Ground, known: Tensor, reach: float) -> "Ends":
        """These ends and `more`, without those within `reach` of the `known` places."""
        count, old = len(self.places), torch.cat([self.places, known])
        near = torch.cdist(more.places.flatten(1), old.flatten(1)) < reach
        new = ~near.any(1) & (more.energies < (self.energies[-1] if count == _MOST else torch.inf))
        if new.any():
            new[new.clone()] = ~_on_slopes(ground, more.places[new], more.energies[new], old)
        places = torch.cat([self.places, more.places[new]])
        energies = torch.cat([self.energies, more.energies[new]])
        counts = torch.cat([self.counts + more.counts @ near[:, :count].double(), more.counts[new]])
        left, kept = energies.isfinite(), list[int]()
        while left.any() and len(kept) < _MOST:
            kept.append(lowest := int(energies.where(left, torch.inf).argmin()))
            same = (places - places[lowest]).flatten(1).norm(dim=1) < reach
            # Ends of one S are mostly one orbit. Round wells have none, and may be equally deep.
            same = left & (same | (energies < energies[lowest] + _LEVEL) & (not more.landed))
            counts[lowest] = counts[same].sum()
            left &= ~same
        return Ends(places[kept], energies[kept], counts[kept], more.landed)


def _on_slopes(ground: Ground, places: Tensor, heights: Tensor, bottoms: Tensor) -> Tensor:
    """Which places lie above the middle of their way to the nearest of the `bottoms`.

    Such ends, which are still on their way down a deep well, would crowd out all other wells.
    """
    nearest = torch.cdist(places.flatten(1), bottoms.flatten(1)).nan_to_num(torch.inf).argmin(1)
    return ground.energy((places + bottoms[nearest]) / 2) < heights - _LEVEL


def descend(ground: Ground, known: Tensor, generator: torch.Generator) -> Ends:
    """Descend from around the ridges of S between the `known` packed draws.

    The share that reaches a narrow well falls exponentially with the dimension, so the number of
    descents grows with it, as far as the cost allows.
    """
    known, d = known.double(), known[0].numel()
    count = int(np.clip(_BATCH_ENTRIES // (_RIDGES * d), *_PER_RIDGE))
    each = 4 * ground.seconds(known) + d * _SECONDS_PER_ENTRY
    wanted = _DESCENTS * math.exp(min(d / 2, 50))
    rounds = math.ceil(min(wanted, _SECONDS / each) / (_RIDGES * count))
    centres, ridges, radii = (
        x.repeat_interleave(count, 0) for x in _ridges(ground, known, generator)
    )
    towards = torch.linalg.qr(known.flatten(1)[: d // 4].T).Q
    bottoms = _plunged(ground, known)[0].nan_to_num()
    reach, counts = _NEAR * float(radii.min()), torch.ones_like(radii)
    ends = nothing = Ends(known[:0], radii[:0], radii[:0])
    for number in range(1, rounds + 1):
        noise = normal(generator, (len(radii), d))
        if number % 2:  # that part mostly leads back into a known vacuum, but may lead away too
            noise -= noise @ towards @ towards.T
        heights, spreads = uniform(generator, (2, len(radii)))
        noise *= (radii * 2 ** (2 * spreads - 1) / noise.norm(dim=1))[:, None]
        starts = centres + per_chain(_HEIGHT * heights, ridges) * ridges + noise.view_as(ridges)
        places, landed = _plunged(ground, starts)
        energies = ground.energy(places)
        ends = ends.joined(Ends(places, energies, counts, landed), ground, bottoms, reach)
        among_walls = energies.isfinite().double().mean() < 0.5
        if among_walls or (not landed and number >= _ROUGH_ROUNDS):
            break
    if not len(ends.places):
        return ends
    places = sunk(ground, ends.places, least_fall=0 if ends.landed else 1)
    ends = Ends(places, ground.energy(places), ends.counts, ends.landed)
    return nothing.joined(ends, ground, bottoms, reach)


def _plunged(ground: Ground, x: Tensor) -> tuple[Tensor, bool]:
    """The ends of a few Barzilai–Borwein steps, and whether most have reached a bottom.

    In a round well that takes two of them.
    """
    force = ground.gradient(x)
    first = dot(force, force)
    rates = first_rates(x, force)
    for _ in range(_PLUNGES):
        step = per_chain(rates.nan_to_num(0, 0), x) * force
        x = x - step
        before, force = force, ground.gradient(x)
        if (dot(force, force) < _LANDED * first).double().mean() > 0.5:
            return x, True
        change = before - force
        rates = (dot(step, change) / dot(change, change)).abs()
    return x, False


def _ridges(
    ground: Ground, known: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Origins, offsets from them at which S is high for the distance, and typical distances."""
    n, d = known.shape[-1], known[0].numel()
    shift = trace(known).mean(0)[..., None, None] * known.new_ones(n).diag() / n
    centres = per_chain(torch.arange(_RIDGES, device=known.device) % 4 == 0, known) * shift
    radii = (known.flatten(1) - centres.flatten(1)[:, None]).square().sum(2).mean(1).sqrt()
    radii = radii * 2 ** (uniform(generator, (_RIDGES,)) - 0.5)
    bottom = ground.energy(known).min() - d

    x = per_chain(radii, known) * normal(generator, centres.shape) / (2 * d**0.5)
    for step in np.geomspace(*_CLIMB_SIZES, _CLIMB).tolist():
        height = (ground.energy(centres + x) - bottom).abs()
        ascent = ground.gradient(centres + x) / per_chain(height, x)
        ascent -= 2 * x / per_chain(dot(x, x) + radii**2, x)
        ascent *= step * per_chain(radii / dot(ascent, ascent).sqrt(), x)
        x = x + ascent.nan_to_num(0, 0, 0)
    return centres, x, radii
