"""Hamiltonian Monte Carlo on a batch of real coordinates: packed matrices, or eigenvalues."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmc.chains.integrators import Integrator, integrate
from torchmmc.chains.proposals import Outcome, metropolis
from torchmmc.kernels.masses import Mass
from torchmmc.randomness import normal, uniform

LENGTH_JITTER = 0.3
_STEP_JITTER = 0.15
_CAUTIOUS_SHARE, _CAUTIOUS_FACTOR = 1 / 16, 0.25
_DIVERGENCE = 1000.0


@dataclass(frozen=True)
class System:
    """A Hamiltonian: energy(position) plus the kinetic energy of `mass`."""

    energy: Callable[[Tensor], Tensor]
    gradient: Callable[[Tensor], Tensor]
    mass: Mass
    integrator: Integrator

    def draw_momentum(self, position: Tensor, generator: torch.Generator) -> Tensor:
        return self.mass.momentum(normal(generator, position.shape)).to(position.dtype)

    def flow(
        self, position: Tensor, momentum: Tensor, step_size: Tensor, steps: int | Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """`steps` may be a descending list, one for each chain. Chains that are done drop out."""
        rule = self.integrator, self.gradient, self.mass.fast_velocity
        if isinstance(steps, int):
            return integrate(*rule, position, momentum, step_size, steps)
        position, momentum = position.clone(), momentum.clone()
        for done, goal in itertools.pairwise(sorted({0, *steps})):
            going = slice(sum(count >= goal for count in steps))
            position[going], momentum[going] = integrate(
                *rule, position[going], momentum[going], step_size[going], goal - done
            )
        return position, momentum


@dataclass(frozen=True)
class Trajectory:
    outcome: Outcome
    energy: Tensor  # at the end, whether accepted or not
    energy_error: Tensor  # ΔH

    @property
    def diverged(self) -> Tensor:
        return ~self.energy_error.isfinite() | (self.energy_error > _DIVERGENCE)


def jittered_steps(steps: int, chance: float) -> int:
    """A length that varies against resonances. `chance` is uniform, and comes from the host."""
    return max(1, round(steps * (1 + LENGTH_JITTER * (2 * chance - 1))))


def jittered_step_sizes(
    step_size: float | Tensor, chains: int, generator: torch.Generator
) -> Tensor:
    """One for each chain. A rare cautious one frees a chain from a stiff corner."""
    spread, caution = uniform(generator, (2, chains))
    sizes = step_size * (1 + _STEP_JITTER * (2 * spread - 1))
    return torch.where(caution < _CAUTIOUS_SHARE, _CAUTIOUS_FACTOR * sizes, sizes)


def hmc(
    system: System,
    position: Tensor,
    energy: Tensor,
    step_size: Tensor,
    steps: int | Sequence[int],
    generator: torch.Generator,
) -> Trajectory:
    """One trajectory for each chain and its accept test. Nothing here waits for the host."""
    momentum = system.draw_momentum(position, generator)
    end, end_momentum = system.flow(position, momentum, step_size, steps)
    end_energy = system.energy(end)
    kinetic = system.mass.kinetic_energy(end_momentum) - system.mass.kinetic_energy(momentum)
    error = end_energy - energy + kinetic
    reversible = torch.ones_like(error, dtype=torch.bool) & system.mass.serves(end)
    log_ratio = torch.where(reversible, -error, -math.inf)
    outcome = metropolis("hmc", position, end, log_ratio, end_energy, generator)
    return Trajectory(outcome, end_energy, error)
