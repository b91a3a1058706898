"""Hamiltonian Monte Carlo in plain torch: the back end for any device, space and action.

Nothing here waits for the host.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.metropolis import metropolis
from torchmmc.backends.system import STEP_JITTER, Plan, Steps, System, mirrored
from torchmmc.hermitian import dot, per_chain
from torchmmc.randomness import normal, uniform

# With an `Auxiliary`, the accept test has a noise that shorter steps would hardly lower. So tuners
# get the chance of the integrator's error alone, unless the true one is lower by more e-folds.
_NOISE = 3.0


class Eager:
    """The back end in torch. It makes one step to a call."""

    joins, most_visited, measures_at_once = False, 0, False

    def seconds(self, points: int) -> None:
        return None

    def trajectory(
        self, system: System, position: Tensor, momentum: Tensor, sizes: Tensor, steps: Any
    ) -> tuple[Tensor, Tensor]:
        """Integrate to the end. Chains that are done drop out of the batch."""
        counts = np.ravel(steps).tolist()
        if len(set(counts)) == 1:
            return _integrate(system, position, momentum, sizes, counts[0])
        position, momentum = position.clone(), momentum.clone()
        for done, goal in itertools.pairwise(sorted({0, *counts})):
            going = slice(sum(count >= goal for count in counts))
            position[going], momentum[going] = _integrate(
                system, position[going], momentum[going], sizes[going], goal - done
            )
        return position, momentum

    def steps(
        self, plan: Plan, start: Tensor, energy: Tensor, part: Tensor, generator: torch.Generator
    ) -> Steps:
        system, length = plan.system, plan.lengths[..., 0]

        def either_image(x: Tensor) -> Tensor:
            if not system.mirror:
                return x
            coins = per_chain(uniform(generator, x.shape[:1]) < 0.5, x)
            return torch.where(coins, mirrored(x, system.mirror), x)

        position = either_image(start)
        system = replace(system, mass=(mass := system.mass.at(position)))
        system, auxiliary = system.drawn(position, generator)
        first = draw_momentum(system, position, generator)
        sizes = jittered(plan.sizes, generator)
        end, last = self.trajectory(system, position, first, sizes, length)
        changes = auxiliary.changes(end) if auxiliary else None
        reversible, end = mass.serves(end), either_image(end)

        # The change of the kinetic energy takes one product by M⁻¹.
        first, last, end_energy = first.double(), last.double(), system.energy(end)
        kinetic = dot(last - first, mass.velocity(last + first)) / 2
        if spring := system.spring:
            kinetic += spring.energy(mass, end) - spring.energy(mass, start)
        error = (end_energy - energy + kinetic) / system.temperature
        log_ratio = -error if reversible is None else torch.where(reversible, -error, -math.inf)
        log_ratio = log_ratio + changes[1] if changes else log_ratio
        outcome = metropolis("hmc", start, end, log_ratio, end_energy, generator)
        if changes:
            error = changes[0] + kinetic + (end_energy - end_energy)
            seen = (-error).minimum(log_ratio + _NOISE).clamp(max=0)
            outcome = replace(outcome, probability=seen.exp().nan_to_num(0))
        after = outcome.choose(end, start), outcome.choose(end_energy, energy)
        return Steps(1, *after, [outcome], end_energy, error, kinetic)


EAGER = Eager()


def draw_momentum(system: System, position: Tensor, generator: torch.Generator) -> Tensor:
    momentum = system.mass.momentum(normal(generator, system.mass.noise_shape(position)))
    return momentum.mul_(math.sqrt(system.temperature)).to(position.dtype)


def jittered(sizes: Tensor, generator: torch.Generator) -> Tensor:
    jitter, share, factor = STEP_JITTER
    spread, caution = uniform(generator, (2, len(sizes)))
    factors = spread.mul_(2 * jitter).add_(1 - jitter)
    return torch.where(caution < share, factor * factors, factors) * sizes


def _integrate(
    system: System, position: Tensor, momentum: Tensor, sizes: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """So many steps of the integrator, for all chains.

    Rounding inside the gradient or the drift keeps the map reversible and volume-preserving,
    because each is a fixed function of the variable that its update leaves alone.
    """
    mass, drifts, kicks = system.mass, system.integrator.drifts, system.integrator.kicks
    size = per_chain(sizes.to(position.dtype), position)
    position, momentum = position.clone(), momentum.clone()
    for stage in range(steps * len(kicks)):
        k = stage % len(kicks)
        closing = drifts[-1] if stage and not k else 0.0  # of the step before
        position, momentum = mass.drift(position, momentum, size, drifts[k] + closing)
        momentum.addcmul_(system.gradient(position), size, value=-kicks[k])
        if system.spring:
            momentum.addcmul_(system.spring.gradient(mass, position), size, value=-kicks[k])
    return mass.drift(position, momentum, size, drifts[-1])
