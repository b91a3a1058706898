"""Hamiltonian Monte Carlo on a batch of real coordinates: packed matrices, or eigenvalues."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmc.backends.integrators import Integrator, integrate
from torchmmc.backends.kernels.random import normals
from torchmmc.backends.masses import Mass
from torchmmc.chains.proposals import Outcome, metropolis
from torchmmc.hermitian import dot
from torchmmc.randomness import kernel_key, normal, uniform

LENGTH_JITTER = 0.3
_STEP_JITTER = 0.15
_CAUTIOUS_SHARE, _CAUTIOUS_FACTOR = 1 / 16, 0.25
STEP_JITTER = _STEP_JITTER, _CAUTIOUS_SHARE, _CAUTIOUS_FACTOR
_DIVERGENCE = 1000.0


# `System.flow` in compiled code: it is given the integrator, and then the same arguments.
Kernel = Callable[[Integrator, Tensor, Tensor, Tensor, int | Sequence[int]], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Dynamics:
    """How chains make their trajectories. For `mirror`, see `MirroredHmc`."""

    mass: Mass
    integrator: Integrator
    mirror: bool = False


@dataclass(frozen=True)
class System:
    """A Hamiltonian: energy(position) plus the kinetic energy of `mass`.

    With a `kernel`, trajectories are compiled and `gradient` is not called.
    """

    energy: Callable[[Tensor], Tensor]
    gradient: Callable[[Tensor], Tensor]
    mass: Mass
    integrator: Integrator
    kernel: Kernel | None = None

    def draw_momentum(self, position: Tensor, generator: torch.Generator) -> Tensor:
        if self.kernel:  # several times as fast
            key = kernel_key(generator)
            noise = torch.from_numpy(normals(key, len(position), position[0].numel()))
        else:
            noise = normal(generator, position.shape)
        return self.mass.momentum(noise.view(position.shape)).to(position.dtype)

    def flow(
        self, position: Tensor, momentum: Tensor, step_size: Tensor, steps: int | Sequence[int]
    ) -> tuple[Tensor, Tensor]:
        """`steps` may be a descending list, one for each chain. Chains that are done drop out."""
        if self.kernel:
            return self.kernel(self.integrator, position, momentum, step_size, steps)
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
    kinetic_change: Tensor

    @property
    def overflowed(self) -> Tensor:
        return overflowed(self.kinetic_change)

    @property
    def diverged(self) -> Tensor:
        return diverged(self.energy, self.energy_error, self.kinetic_change)


def overflowed(kinetic_change: Tensor) -> Tensor:
    return ~(kinetic_change < _DIVERGENCE**4)


def diverged(energy: Tensor, error: Tensor, kinetic_change: Tensor) -> Tensor:
    """A calm trajectory that ends where the weight is zero has only met a wall."""
    error = torch.where((energy - energy).isnan(), kinetic_change / _DIVERGENCE, error)
    return error.nan_to_num(math.inf, neginf=math.inf) > _DIVERGENCE


def jittered_steps(steps: int, chance: float) -> int:
    """A length that varies against resonances. `chance` is uniform, and comes from the host."""
    return max(1, round(steps * (1 + LENGTH_JITTER * (2 * chance - 1))))


def jittered_step_sizes(
    step_size: float | Tensor, chains: int, generator: torch.Generator
) -> Tensor:
    """One for each chain. A rare cautious one frees a chain from a stiff corner."""
    spread, caution = uniform(generator, (2, chains))
    factors = spread.mul_(2 * _STEP_JITTER).add_(1 - _STEP_JITTER)
    return torch.where(caution < _CAUTIOUS_SHARE, _CAUTIOUS_FACTOR * factors, factors) * step_size


def hmc(
    system: System,
    position: Tensor,
    energy: Tensor,
    step_size: Tensor,
    steps: int | Sequence[int],
    generator: torch.Generator,
    then: Callable[[Tensor], Tensor] | None = None,
) -> Trajectory:
    """One trajectory for each chain and its accept test. Nothing here waits for the host.

    `then` is applied to the end before the test.
    """
    momentum = system.draw_momentum(position, generator)
    end, end_momentum = system.flow(position, momentum, step_size, steps)
    reversible = system.mass.serves(end)
    end = then(end) if then else end
    end_energy = system.energy(end)
    # The change of the kinetic energy takes one product by M⁻¹.
    one, other = end_momentum.double(), momentum.double()
    kinetic = dot(one - other, system.mass.velocity(one + other)) / 2
    error = end_energy - energy + kinetic
    log_ratio = -error if reversible is None else torch.where(reversible, -error, -math.inf)
    outcome = metropolis("hmc", position, end, log_ratio, end_energy, generator)
    return Trajectory(outcome, end_energy, error, kinetic)
