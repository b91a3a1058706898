"""What fermions on a thermal circle add to the log of a vacuum's weight.

Their determinant gets a power λ that goes from 0 to 1. The slope of log Z is then the mean log of
the determinant, which noise estimates. In a deep vacuum that slope is nearly linear in λ.
"""

import math
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.saving import stored
from torchmmc.spaces.well import Well
from torchmmc.targets.target import Target
from torchmmc.targets.time_fermions import TimeFermions
from torchmmc.vacua.sameness import Regions
from torchmmc.vacua.vacua import UNKNOWN
from torchmmc.vacua.walkers import CircleWalkers
from torchmmc.vacua.weights.series import variance_of_mean

_PLACES, _WEIGHTS = legendre.leggauss(4)
_POWERS = ((1 + _PLACES) / 2).tolist()
_WALKERS = 4  # at each node
_SETTLING, _MASS_GAIN = 16, 0.2
_LEAKY = 0.05  # the share of the records in other vacua, from which the path says nothing


@dataclass
class FermionPath:
    """The walkers at each node, for the candidate with this `number`.

    Attributes:
        records: for each step after settling, the slopes (nodes, walkers).
        elsewhere: how many of those were in another vacuum.
    """

    number: int = stored("number")
    walkers: list[CircleWalkers] = stored("walkers")
    records: list[Array] = stored("records", factory=list)
    elsewhere: int = stored("elsewhere", 0)
    steps: int = stored("steps", 0)

    @classmethod
    def laid(cls, number: int, target: Target, draws: Tensor, generator: torch.Generator) -> Self:
        points = draws[np.arange(_WALKERS) % len(draws)]
        chains = (Chains(target.with_fermions_to(power), points) for power in _POWERS)
        return cls(number, [CircleWalkers.at(each, generator) for each in chains])

    def step(
        self,
        target: Target,
        well: Well | None,
        place: tuple[Regions, int],
        chance: float,
        generator: torch.Generator,
    ) -> None:
        """Make one step at each node. The `place` is that of the vacuum among the regions."""
        settled, self.steps = self.steps >= _SETTLING, self.steps + 1
        for power, walkers in zip(_POWERS, self.walkers, strict=True):
            chains = Chains(target.with_fermions_to(power), walkers.points, well)
            walkers.step(chains, _MASS_GAIN * (not settled), chance, generator)
        if settled:
            points, (regions, own) = torch.cat([each.points for each in self.walkers]), place
            fermions = cast(TimeFermions, target.time_fermions)
            logs = fermions.log_weight(Chains(target, points).state, generator)
            self.records.append(logs.view(len(_POWERS), -1).cpu().numpy())
            self.elsewhere += int((~np.isin(regions.of(points), [own, UNKNOWN])).sum())

    def estimate(self) -> tuple[float, float]:
        """The change of log Z, and its error.

        The error has the noise, and the part of the highest polynomial that noise does not explain.
        """
        slopes = np.array(self.records)
        if len(slopes) < 2 or self.elsewhere > _LEAKY * slopes.size:
            return math.nan, math.nan
        series = slopes.mean(2).T
        between = slopes.mean(0).var(1, ddof=1) / slopes.shape[2]
        in_time = variance_of_mean(series)
        variances = in_time * max(between.sum() / in_time.sum(), 1)
        highest = _WEIGHTS * legendre.Legendre.basis(len(_PLACES) - 1)(_PLACES)
        rough = (highest @ series.mean(1)) ** 2 - 2 * highest**2 @ variances
        error = math.sqrt((_WEIGHTS / 2) ** 2 @ variances + max(rough, 0) / 4)
        return float(_WEIGHTS / 2 @ series.mean(1)), error
