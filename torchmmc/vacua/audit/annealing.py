"""Population annealing: particles follow exp(−βE − (1 − β)|x − c|²/2w²) from β = 0 to 1.

Each stage raises β as far as the weights stay even, resamples, and makes one trajectory. The mean
weights multiply to an estimate of Z without bias, however badly the particles mix. So a high
estimate is sound evidence, and a low one is not. Several populations share the stages, and their
scatter is the error.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import Spring
from torchmmc.data import Array
from torchmmc.moves.tuner import Aim, Tuner
from torchmmc.randomness import integers, normal, uniform
from torchmmc.saving import stored
from torchmmc.spaces.state import State
from torchmmc.vacua.audit.ground import Ground
from torchmmc.vacua.walkers import checked_step

POPULATIONS = 4  # the fewest whose scatter gives a usable error
LEAPS = 8  # in a trajectory
_AIM = Aim(0.7, 1.0, 1.0)  # the best step shrinks all the way
_LADDER = 2.0 ** np.arange(1, -9, -0.25)  # rises of β, in units of the spread of the weights
_STAGES_PER_STEP = 16  # of the search
_SEEDS = 1 / 4  # for each particle, over the expected number of stages
_OVERRUN = 5  # times that number, after which it is given up


@dataclass
class Annealing:
    """The particles of all populations, one after the other.

    Attributes:
        centre, width: c, with a leading axis of one, and w.
        evenness: the share of its effective size that a population keeps in a stage.
        expected: about how many stages it will take.
        log_z: of each population, so far.
        seeds: particles from along the way, since resampling may lose a well later.
    """

    points: Tensor = stored("points")
    energy: Tensor = stored("energy")
    centre: Tensor = stored("centre")
    width: float = stored("width")
    evenness: float = stored("evenness")
    expected: float = stored("expected")
    log_z: Array = stored("log_z")
    seeds: Tensor = stored("seeds")
    tuner: Tuner = stored("tuner")
    beta: float = stored("beta", 0.0)
    stages: int = stored("stages", 0)

    @classmethod
    def drawn(
        cls,
        ground: Ground,
        centre: Tensor,
        width: float,
        count: int,
        evenness: float,
        expected: float,
        generator: torch.Generator,
    ) -> Self:
        x, d = centre + width * normal(generator, (count, *centre.shape[1:])), centre.numel()
        log_z = d * math.log(2 * math.pi * width**2) / 2 + ground.target.space.log_volume
        own = x, ground.energy(x), centre, width, evenness, expected, np.full(POPULATIONS, log_z)
        return cls(*own, x[:0], Tuner(width * d**-0.25 / 2))

    def cool(self, ground: Ground, generator: torch.Generator) -> bool:
        """Make a few stages. It returns whether there are no more, even if β is below 1."""
        for _ in range(_STAGES_PER_STEP):
            lost = not self.energy.view(POPULATIONS, -1).isfinite().any(1).all()
            if self.beta == 1 or lost or self.stages > _OVERRUN * self.expected:
                return True
            self.stage(ground, generator)
        return self.beta == 1

    def stage(self, ground: Ground, generator: torch.Generator) -> None:
        self._resample(generator)
        self._move(ground, generator)
        self.stages += 1
        if wanted := int(_SEEDS * len(self.points) * self.stages / self.expected) - len(self.seeds):
            taken = self.points[integers(generator, len(self.points), (wanted,))]
            self.seeds = torch.cat([self.seeds, taken])

    def _resample(self, generator: torch.Generator) -> None:
        held = (self.points - self.centre).flatten(1).square().sum(1) / (2 * self.width**2)
        gaps = (self.energy - held).view(POPULATIONS, -1).cpu().numpy()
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
        chosen = torch.as_tensor(np.searchsorted(ladder, places), device=self.points.device)
        self.points, self.energy = self.points[chosen], self.energy[chosen]

    def _move(self, ground: Ground, generator: torch.Generator) -> None:
        """Make one trajectory at the temperature 1/β, under E and a spring."""
        x, beta, target = self.points, self.beta, ground.target
        pull = x.new_full(x.shape[:1], (1 - beta) / (beta * self.width**2))
        system = target.space.system(target, State(x, self.energy), Mass(), INTEGRATORS["leapfrog"])
        spring = Spring(pull, self.centre.expand_as(x))
        system = replace(system, spring=spring, temperature=1 / beta, draw=None)
        # Wells of different widths need different steps.
        sizes = (
            float(self.tuner.size)
            * beta**0.5
            * 2 ** (0.5 - 2 * uniform(generator, x.shape[:1]) ** 2)
        )
        steps = checked_step(target, system, x, self.energy, sizes, LEAPS, generator)
        outcome = steps.hmc.confined(ground.inside(steps.hmc.proposed))
        self.points, self.energy = (
            outcome.choose(steps.visited, x),
            outcome.choose(steps.energy, self.energy),
        )
        self.tuner.update(float(outcome.probability.mean()), _AIM)

    def estimate(self) -> list[float] | None:
        """log Z once β is 1, and an error no less than resampling alone would give."""
        least = math.sqrt(self.stages * (1 / self.evenness - 1) / len(self.points))
        error = max(float(self.log_z.std(ddof=1)) / math.sqrt(POPULATIONS), least)
        log_z = float(np.logaddexp.reduce(self.log_z) - math.log(POPULATIONS))
        return [log_z, error] if self.beta == 1 else None
