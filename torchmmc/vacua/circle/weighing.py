"""The weight of a vacuum on a thermal circle, from its path and the vacua of a static model."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.moves.effective_masses import fit_masses
from torchmmc.spaces.base import Space
from torchmmc.spaces.circle import Circle
from torchmmc.targets.target import Target
from torchmmc.vacua.sameness import Regions
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.vacua import UNKNOWN, Vacua
from torchmmc.vacua.weights import priority
from torchmmc.vacua.weights.in_time import Course, log_z_of_other_modes
from torchmmc.vacua.weights.integration import Integration

_NEARLY_STATIC = 4  # of the nodes
_NEARLY_TRUE = 0.8  # of s


def possible_gains(target: Target, vacua: list[Candidate]) -> Array:
    """How much more each vacuum may weigh, against the lowest one, than its energy suggests.

    That allows for softer modes, for the volume of an orbit of U(N), and for the scouts' noise.
    """
    energies, spreads = (column[:, 0] for column in columns(vacua, "centre", "scale"))
    noise = np.hypot(spreads, spreads[energies.argmin()])  # about three errors of a scout's mean
    generator, space = torch.Generator(target.device).manual_seed(0), cast(Circle, target.space)
    draws, n = torch.stack([vacuum.draws[0] for vacuum in vacua]), space.N
    masses = fit_masses(Chains(target, draws), generator)[:, 0].cpu().numpy()
    softer = np.log(masses[energies.argmin()] / masses).clip(min=0).mean(1) / 2
    sizes = space.shown(draws).square().mean((1, 3, 4)).cpu().numpy()
    orbits = np.log1p((n * masses * sizes).max(1) / space.lattice.temperature) / 2
    return np.asarray(priority.entropy_bound(space.count * n**2, softer) + n**2 * orbits + noise)


@dataclass(frozen=True)
class Whereabouts:
    """Where the nodes of the path of vacuum `own` are, among the vacua `at_rest` and the true."""

    space: Space
    at_rest: Regions
    regions: Regions
    own: int
    nodes: Tensor

    def elsewhere(self, points: Tensor) -> int:
        """How many nodes look like another vacuum."""
        return int((~np.isin(self.regions.of(points), [self.own, UNKNOWN])).sum())

    def successor(self, points: Tensor) -> int | None:
        """The other vacuum that this one has decayed into, if most nearly true nodes are there."""
        labels = self.regions.of(points[self.nodes > _NEARLY_TRUE]).tolist()
        ((label, count),) = Counter(labels).most_common(1)
        return label if label not in (self.own, UNKNOWN) and 2 * count > len(labels) else None

    def _seen(self, points: Tensor) -> tuple[list[int], NDArray[np.bool_]]:
        """The static vacua of the first nodes, and the nodes that have left for another vacuum.

        A single node may have strayed, so it counts only if it still looks like the own vacuum.
        """
        static, true = self.at_rest.of(self.space.shown(points).mean(1)), self.regions.of(points)
        elsewhere = ~np.isin(true, [self.own, UNKNOWN])
        first = self.nodes.argsort()[:_NEARLY_STATIC].tolist()
        counts = Counter(static[k] for k in first if static[k] != UNKNOWN and not elsewhere[k])
        ends = {static[k] for k in first if true[k] == self.own and static[k] != UNKNOWN}
        ends |= {label for label, count in counts.most_common(1) if count > 1}
        nearly_true = self.nodes.cpu().numpy() > _NEARLY_TRUE
        return sorted(map(int, ends)), elsewhere & (nearly_true | ~np.isin(static, list(ends)))

    def ends(self, integration: Integration) -> list[int]:
        """The static vacua that the path ends in; none if it is broken."""
        return [] if Course(integration).broken else self._seen(integration.points)[0]

    def escaped(self, points: Tensor) -> Tensor:
        return torch.as_tensor(self._seen(points)[1], device=points.device)


def weight_of(
    integration: Integration, target: Target, static: Vacua, ends: list[int], merged: list[int]
) -> tuple[float, float]:
    """log Z and its error. The static vacua that have `merged` into this one may add to it."""
    if not ends or np.isnan(static.log_weights[ends]).any():
        return math.nan, math.nan
    (log_z, error), (change, noise) = static.total(ends), integration.estimate(target)
    missed = static.total(sorted({*ends, *merged}))[0] - log_z
    offset = static.log_z + log_z_of_other_modes(cast(Circle, target.space))
    return float(offset + log_z + change), math.hypot(error, noise, missed)
