"""The weights of vacua on a thermal circle, from their paths and the vacua of the static model."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from torchmmc.hermitian import unpack
from torchmmc.moves.effective_masses import fit_masses
from torchmmc.spaces.circle import MechanicsChains
from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.vacua.mechanics.path import Path, log_z_of_other_modes
from torchmmc.vacua.regions import Regions
from torchmmc.vacua.sampled.candidate import Candidate
from torchmmc.vacua.vacua import UNKNOWN, Vacua

_SAFETY = 1.5
_NEARLY_STATIC = 4  # of the nodes
_NEARLY_TRUE = 0.8  # of s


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


@dataclass(frozen=True)
class Whereabouts:
    """Where the nodes of the path of vacuum `own` are, among the vacua `at_rest` and the true."""

    target: MechanicsTarget
    at_rest: Regions
    regions: Regions
    own: int

    def elsewhere(self, path: Path) -> NDArray[np.bool_]:
        """The nodes that look like another vacuum."""
        return ~np.isin(self.regions.of(path.position), [self.own, UNKNOWN])

    def _seen(self, path: Path) -> tuple[list[int], NDArray[np.bool_]]:
        """The static vacua of the first nodes, and the nodes that have left for another vacuum.

        A single node may have strayed, so it counts only if it still looks like the own vacuum.
        """
        static = self.at_rest.of(self.target.shown(path.position).mean(1))
        true = self.regions.of(path.position)
        elsewhere = ~np.isin(true, [self.own, UNKNOWN])
        first = path.nodes.argsort()[:_NEARLY_STATIC].tolist()
        counts = Counter(static[k] for k in first if static[k] != UNKNOWN and not elsewhere[k])
        ends = {static[k] for k in first if true[k] == self.own and static[k] != UNKNOWN}
        ends |= {label for label, count in counts.most_common(1) if count > 1}
        nearly_true = path.nodes.cpu().numpy() > _NEARLY_TRUE
        return sorted(map(int, ends)), elsewhere & (nearly_true | ~np.isin(static, list(ends)))

    def ends(self, path: Path) -> list[int]:
        """The static vacua that the path ends in; none if it is broken."""
        return [] if path.broken else self._seen(path)[0]

    def escaped(self, path: Path) -> NDArray[np.bool_]:
        return self._seen(path)[1]


def weight_of(
    path: Path, target: MechanicsTarget, static: Vacua, ends: list[int], merged: list[int]
) -> tuple[float, float]:
    """log Z and its error. The static vacua that have `merged` into this one may add to it."""
    if not ends or np.isnan(static.log_weights[ends]).any():
        return math.nan, math.nan
    (log_z, error), (change, noise) = static.total(ends), path.estimate()
    missed = static.total(sorted({*ends, *merged}))[0] - log_z
    offset = static.log_z + log_z_of_other_modes(target)
    return float(offset + log_z + change), math.hypot(error, noise, missed)
