"""Population annealing: particles follow exp(−βE − (1 − β)|x − c|²/2w²) from β = 0 to 1.

Each stage raises β as far as the weights stay even, resamples, and makes one trajectory. The mean
weights multiply to an estimate of Z without bias, however badly the particles mix. So a high
estimate is sound evidence, and a low one is not. Several populations share the stages, and their
scatter is the error.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.cpu import kernel
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import System
from torchmmc.chains.proposals import metropolis
from torchmmc.data import Array
from torchmmc.hermitian import dot
from torchmmc.randomness import integers, normal, uniform
from torchmmc.saving import stored
from torchmmc.vacua.audit.space import Space

POPULATIONS = 4
LEAPS = 8  # in a trajectory
_ACCEPTANCE = 0.7
_LADDER = 2.0 ** np.arange(1, -9, -0.25)  # rises of β, in units of the spread of the weights


@dataclass
class Annealing:
    """
    Attributes:
        centre, width: c, with a leading axis of one, and w.
        evenness: the share of its effective size that a population keeps in a stage.
        log_z: of each population, so far.
        seeds: particles from along the way, since resampling may lose a well later.
        pace: so many seeds are taken in a stage.
    """

    position: Tensor = stored("position")
    energy: Tensor = stored("energy")
    centre: Tensor = stored("centre")
    width: float = stored("width")
    evenness: float = stored("evenness")
    pace: float = stored("pace")
    log_z: Array = stored("log_z")
    seeds: Tensor = stored("seeds")
    step_size: float = stored("step_size")
    beta: float = stored("beta", 0.0)
    stages: int = stored("stages", 0)

    @classmethod
    def drawn(
        cls,
        space: Space,
        centre: Tensor,
        width: float,
        count: int,
        evenness: float,
        pace: float,
        generator: torch.Generator,
    ) -> Self:
        x = centre + width * normal(generator, (count, *centre.shape[1:]))
        log_z = np.full(POPULATIONS, centre.numel() * math.log(2 * math.pi * width**2) / 2)
        own = x, space.energy(x), centre, width, evenness, pace
        return cls(*own, log_z + space.offset, x[:0], width * centre.numel() ** -0.25 / 2)

    def _spring(self, x: Tensor) -> Tensor:
        return (x - self.centre).flatten(1).square().sum(1) / (2 * self.width**2)

    def stage(self, space: Space, generator: torch.Generator) -> None:
        self._resample(generator)
        self._move(space, generator)
        self.stages += 1
        if wanted := int(self.pace * self.stages) - len(self.seeds):
            taken = self.position[integers(generator, len(self.position), (wanted,))]
            self.seeds = torch.cat([self.seeds, taken])

    def _resample(self, generator: torch.Generator) -> None:
        gaps = (self.energy - self._spring(self.position)).view(POPULATIONS, -1).cpu().numpy()
        lowest, finite = gaps.min(1), np.isfinite(gaps)
        gaps = gaps - lowest[:, None]
        spread = np.subtract(*np.quantile(gaps[finite], [0.75, 0.25]))
        rises = np.minimum(_LADDER / (spread + 1e-12), 1 - self.beta)
        weights = np.exp(-rises[:, None, None] * gaps)
        kept = (weights.sum(2) ** 2 / np.square(weights).sum(2) / finite.sum(1)).mean(1)
        best = int(np.argmax(np.append(kept[:-1] >= self.evenness, True)))
        rise, totals = rises[best], weights[best].cumsum(1)
        self.log_z = self.log_z + np.log(totals[:, -1] / totals.shape[1]) - rise * lowest
        self.beta = 1.0 if rise == 1 - self.beta else float(self.beta + rise)

        # Each population covers a stretch of length one.
        ladder = (totals / totals[:, -1:] + np.arange(POPULATIONS)[:, None]).ravel()
        places = (np.arange(len(ladder)) + float(uniform(generator, ()))) / totals.shape[1]
        chosen = torch.as_tensor(np.searchsorted(ladder, places), device=self.position.device)
        self.position, self.energy = self.position[chosen], self.energy[chosen]

    def _move(self, space: Space, generator: torch.Generator) -> None:
        """At the temperature 1/β, under E and a spring."""
        x, beta = self.position, self.beta
        pull = (1 - beta) / (beta * self.width**2)
        system = System(
            space.energy,
            lambda y: space.gradient(y) + pull * (y - self.centre),
            Mass(),
            INTEGRATORS["leapfrog"],
            kernel(
                space.compiled, Mass(), (x.new_full(x.shape[:1], pull), self.centre.expand_as(x))
            ),
        )
        # Wells of different widths need different steps.
        sizes = self.step_size * 2 ** (0.5 - 2 * uniform(generator, x.shape[:1]) ** 2)
        momentum = system.draw_momentum(x, generator)
        end, last = system.flow(x, momentum / beta**0.5, sizes * beta**0.5, LEAPS)
        energy = space.energy(end)
        gain = beta * (self.energy - energy) + (1 - beta) * (self._spring(x) - self._spring(end))
        gain += (dot(momentum, momentum) - beta * dot(last, last)) / 2
        outcome = metropolis("annealing", x, end, gain, energy, generator)
        self.position, self.energy = outcome.choose(end, x), outcome.choose(energy, self.energy)
        self.step_size *= math.exp(float(outcome.probability.mean()) - _ACCEPTANCE)

    def estimate(self) -> tuple[float, float]:
        """log Z, and an error that is no less than resampling alone would give."""
        least = math.sqrt(self.stages * (1 / self.evenness - 1) / len(self.position))
        error = max(float(self.log_z.std(ddof=1)) / math.sqrt(POPULATIONS), least)
        return float(np.logaddexp.reduce(self.log_z) - math.log(POPULATIONS)), error
