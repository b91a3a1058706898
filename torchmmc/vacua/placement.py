"""From vacua to a sampler: where the chains start, their step sizes, masses and jumps.

Sampled vacua each get chains of their own. Between minima the chains jump.
"""

import logging
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.frames import VacuumFrames
from torchmmc.backends.masses import HessianMass
from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.hermitian import per_chain
from torchmmc.moves.placement import Placement
from torchmmc.spaces.base import Space
from torchmmc.spaces.eigenvalues import Eigenvalues
from torchmmc.targets.target import Target
from torchmmc.vacua.distances import distances, leverage
from torchmmc.vacua.features import features_of
from torchmmc.vacua.methods import findings_type
from torchmmc.vacua.minima.descent import minimise
from torchmmc.vacua.minima.graph import RELEVANT
from torchmmc.vacua.minima.log_gas import LogGas, log_gas, separated
from torchmmc.vacua.sameness import Regions
from torchmmc.vacua.vacua import Vacua, shares
from torchmmc.vacua.weights.priority import NOTICEABLE

log = logging.getLogger("torchmmc")

_MOST_TURNS = 32  # vacua for each chain; with more, a turn would be too short
# So many minima get a frame; small matrices may have more, up to so many entries in all.
_FRAMES, _MOST_FRAMES, _FRAME_ENTRIES = 8, 64, 2**15
_LOPSIDED = 0.05  # of the least spacing, by which a minimum differs from a mirror image of its own
# Hops aim at these offsets from each eigenvalue, and at places no closer than this, in widths.
_OFFSETS, _APART = np.array([-2.5, -1, 0, 1, 2.5]), 0.7


def start(chains: Chains, vacua: Vacua | None, steered: bool, generator: torch.Generator) -> None:
    """Put the chains in the vacua that matter if they are `steered`, or else let them stay."""
    target = chains.target
    if vacua and vacua.sampled:
        homes = _allot(vacua, len(chains))
        send_home(chains, vacua, homes[: len(chains)])
        used = " and ".join(str(vacua.fillings[home]) for home in sorted(set(homes)))
        count = f"{len(vacua)} {'vacuum' if len(vacua) == 1 else 'vacua'}"
        log.info("search: %s found; the chains start with filling %s", count, used)
    elif vacua and steered:
        best = vacua.peak(0)
        log.info(
            "search: the chains start in the heaviest phase, with filling %s", vacua.fillings[best]
        )
        minimum = target.space.identity.new_tensor(vacua.centres[best])
        chains.relocate(minimum.expand(len(chains), -1), generator)
    else:
        _make_mobile(chains.space, chains)


@singledispatch
def _make_mobile(space: Space, chains: Chains) -> None:
    """See to it that the chains can leave their start."""


@_make_mobile.register
def _slide_apart(space: Eigenvalues, chains: Chains) -> None:
    """Send equal eigenvalues, which cannot move, to the nearest minimum."""
    gas, spectra = log_gas(chains.target, space.N), chains.eigenvalues()[:, 0].cpu()
    if not torch.equal(separated(spectra, gas.walls), spectra):
        distinct, index = spectra.unique(dim=0, return_inverse=True)
        minima, found = minimise(gas, distinct)
        slid = torch.where(found.isfinite()[:, None], minima, separated(distinct, gas.walls))
        chains.place(slid[index].to(space.device))


def regions_of(vacua: Vacua | None, target: Target) -> Regions | None:
    if not (vacua and vacua.sampled):
        return None
    return Regions(features_of(target.space, target, vacua.symmetry), vacua.centres, vacua.scales)


def at_home(vacua: Vacua, homes: list[int]) -> Tensor:
    """A packed draw of each of these vacua."""
    draws = [vacua.draws[home][k % len(vacua.draws[home])] for k, home in enumerate(homes)]
    return torch.from_numpy(np.array(draws))


def send_home(chains: Chains, vacua: Vacua, homes: list[int], away: Any = True) -> None:
    """Restart the chains that are `away` from a draw of their vacuum."""
    position = chains.points().double()
    moved = per_chain(torch.as_tensor(away, device=position.device), position)
    chains.place(torch.where(moved, at_home(vacua, homes).to(position), position))


def with_occupied(vacua: Vacua | None, chains: Chains, late: bool = False) -> Vacua | None:
    """The vacua, with those added that the chains are in now, where that is cheap."""
    kind = findings_type(chains.target)
    return kind.completed(vacua, chains, late) if kind else vacua


def with_well_if_inside(vacua: Vacua | None, chains: Chains) -> Vacua | None:
    """The vacua, without their well if some chains keep a start outside it."""
    if not (vacua and vacua.well):
        return vacua
    inside = chains.space.nearness(vacua.well, chains.points()) < 1
    return vacua if inside.all() else replace(vacua, well=None)


def choose(vacua: Vacua | None, chains: Chains, steered: bool, needs_mass: bool) -> list[int]:
    """The chains' homes, or the minima that get a frame: heavy ones, and for a mass the nearest."""
    if not vacua:
        return []
    if vacua.sampled:
        return _allot(vacua, len(chains))
    occupied, heavy = list[int](), list[int]()
    if needs_mass:
        ranked = distances(_spectra(chains), vacua.centres, vacua.even).argsort(1)
        # Hops may take a chain on to the next fillings, unless jumps already cover those.
        occupied = ranked[:, : 1 if steered else 3].T.flatten().tolist()
    if steered:
        heavy = np.flatnonzero(vacua.log_weights > -RELEVANT).tolist()
        heavy = [*map(vacua.peak, vacua.phases[heavy]), *heavy]
    return list(dict.fromkeys(heavy[:1] + occupied + heavy))[
        : max(_FRAMES, min(_FRAME_ENTRIES // chains.target.N**2, _MOST_FRAMES))
    ]


def place(
    vacua: Vacua, chosen: list[int], target: Target, steered: bool, needs_mass: bool
) -> Placement:
    """The placement of chains in the chosen vacua.

    It depends on no state of the chains, so a checkpoint need hold only what was `chosen`.
    """
    if vacua.sampled:
        scales = target.space.identity.new_tensor(vacua.step_scales)[chosen]
        return Placement(chosen, steered, scales, even=vacua.even, well=vacua.well)
    extent = float(np.abs(vacua.centres).max())
    placement = Placement(chosen, steered, extent=extent, even=vacua.even, well=vacua.well)
    if not chosen:
        return placement
    minima, log_weights = vacua.centres[chosen], vacua.log_weights[chosen]
    if vacua.even:
        images = -minima[:, ::-1]
        lopsided = np.abs(images - minima).max(1) > _LOPSIDED * np.diff(minima).min(1)
        minima = np.concatenate([minima, images[lopsided]])
        log_weights = np.concatenate([log_weights, log_weights[lopsided]])
    log_chances = _log_chances(minima, log_weights, vacua.even).to(target.device)
    jumping = steered and log_chances.isfinite().any()
    gas = log_gas(target, target.N)
    frames = _frames(gas, torch.from_numpy(minima), target.device)
    jumps = (frames, log_chances) if jumping else None
    if steered:
        widths = frames.covariances.diagonal(dim1=1, dim2=2).sqrt().cpu().numpy()
        placement = replace(placement, marks=_marks(minima, widths))
    if not (jumping or needs_mass):
        return placement
    if gas.walls:
        jacobian = gas.walls.jacobian(frames.minima).unsqueeze(2)
        frames = VacuumFrames(gas.walls.free(frames.minima), jacobian * frames.factors)
    return replace(placement, mass=HessianMass(frames, frames.minima[:1]), jumps=jumps)


def _allot(vacua: Vacua, chains: int) -> list[int]:
    """A chain for each vacuum that could move a mean, and the rest in proportion to the weights.

    If the chains are too few, there is a home for each in each of several turns.
    """
    if np.isnan(vacua.log_weights[0]):
        return [0] * chains
    share = shares(vacua.log_weights)
    noticeable = share * leverage(vacua.centres, vacua.scales, 0) > NOTICEABLE
    homes = np.flatnonzero(noticeable).tolist()[: _MOST_TURNS * chains] or [0]
    while len(homes) % chains:
        homes.append(int((share / (1 + np.bincount(homes, minlength=len(share)))).argmax()))
    return sorted(homes)


def _marks(spectra: Array, widths: Array) -> Array:
    """Places about a width apart wherever a vacuum has eigenvalues, however rare it is."""
    places = (spectra[..., None] + widths[..., None] * _OFFSETS).ravel()
    order, marks = np.argsort(places), [-np.inf]
    for place, width in zip(
        places[order], np.repeat(widths.ravel(), len(_OFFSETS))[order], strict=True
    ):
        if place > marks[-1] + _APART * width:
            marks.append(place)
    return np.array(marks[1:])


def _spectra(chains: Chains) -> Array:
    return chains.eigenvalues()[:, 0].cpu().numpy()


def _frames(gas: LogGas, minima: Tensor, device: torch.device) -> VacuumFrames:
    factors = [torch.linalg.cholesky(gas.curvature(x)) for x in minima.split(1)]
    return VacuumFrames(minima.to(device), torch.cat(factors).to(device))


def _log_chances(minima: Array, log_weights: Array, even: bool) -> Tensor:
    """Aim at other vacua by the root of their weight, and at the nearer of a mirror pair."""
    allowed = ~np.eye(len(minima), dtype=bool)
    if even:
        direct = distances(minima, minima, even=False)
        allowed &= direct <= distances(minima, minima, even=True) + 1e-9 * direct
    return torch.from_numpy(np.where(allowed, log_weights / 2, -np.inf)).log_softmax(1)
