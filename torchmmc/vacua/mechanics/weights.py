"""The weights of vacua on a thermal circle, from their paths and the vacua of the static model."""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from torchmmc.chains.effective_masses import fit_masses
from torchmmc.chains.mechanics import MechanicsChains
from torchmmc.hermitian import unpack
from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.vacua.mechanics.path import Path, log_z_of_other_modes
from torchmmc.vacua.regions import Regions
from torchmmc.vacua.sampled.candidate import Candidate
from torchmmc.vacua.vacua import UNKNOWN, Vacua

_SAFETY = 1.5
_NEARLY_STATIC = 4  # of the nodes


def entropy_gains(target: MechanicsTarget, vacua: list[Candidate]) -> NDArray[np.float64]:
    """For each, by how much its entropy may exceed that of the one with the lowest energy.

    That allows for softer modes, a share of slack, and the volume of an orbit of U(N).
    """
    generator, n = torch.Generator(target.device).manual_seed(0), target.N
    draws = torch.stack([vacuum.draws[0] for vacuum in vacua])
    masses = fit_masses(MechanicsChains(target, unpack(draws)), generator)[:, 0].cpu().numpy()
    lowest = masses[np.argmin([vacuum.centre[0] for vacuum in vacua])]
    softer = np.log(lowest / masses).clip(min=0).mean(1) / 2
    sizes = target.shown(draws).square().mean((1, 3, 4)).cpu().numpy()
    orbits = np.log1p((n * masses * sizes).max(1) / target.lattice.temperature) / 2
    return np.asarray(n**2 * (target.count * (0.2 + softer) + orbits) + 5)


def contenders(vacua: list[Candidate], gains: NDArray[np.float64]) -> list[int]:
    """Those whose energy is not so high that no entropy could make up for it."""
    energies = np.array([vacuum.centre[0] for vacuum in vacua])
    return list(np.flatnonzero(energies - energies.min() < _SAFETY * gains + 10).tolist())


def ends_of(
    path: Path, target: MechanicsTarget, at_rest: Regions, regions: Regions, own: int
) -> list[int]:
    """The static vacua that the path of vacuum `own` ends in; none if a node has left it."""
    labels = at_rest.of(target.shown(path.position).mean(1))
    ends = set(labels[path.nodes.argsort()[:_NEARLY_STATIC].cpu().numpy()].tolist()) - {UNKNOWN}
    elsewhere = ~np.isin(regions.of(path.position), [own, UNKNOWN]) & ~np.isin(labels, list(ends))
    return [] if elsewhere.any() else sorted(ends)


def weight_of(
    path: Path, target: MechanicsTarget, static: Vacua, ends: list[int], merged: list[int]
) -> tuple[float, float]:
    """log Z and its error. The static vacua that have `merged` into this one may add to it."""
    if not ends or np.isnan(static.log_weights[ends]).any():
        return math.nan, math.nan
    (log_z, error), (change, noise) = static.total(ends), path.estimate()
    missed = static.total(sorted({*ends, *merged}))[0] - log_z
    offset = np.nan_to_num(static.log_z) + log_z_of_other_modes(target)
    return float(offset + log_z + change), math.hypot(error, noise, missed)
