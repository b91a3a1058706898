"""log Z of the minima of a trace action, beyond one loop."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.eager import EAGER
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.system import System, one_step
from torchmmc.randomness import uniform
from torchmmc.spaces.confinement import nearness
from torchmmc.targets.target import Target
from torchmmc.vacua.vacua import Vacua, shares
from torchmmc.vacua.weights import priority
from torchmmc.vacua.weights.coordinates import EigenvalueCoordinates
from torchmmc.vacua.weights.integration import Integration
from torchmmc.vacua.weights.tether import Tether

_SETTLING_STEPS = 40  # from a minimum to a typical draw, which anchors the tether
_LEAST_SHARE = 1e-3  # that is weighed; ten times as much is weighed finely


def weigh_minima(target: Target, vacua: Vacua, budget: int, generator: torch.Generator) -> Vacua:
    """The same minima, with log Z measured. A spectrum belongs to the minimum nearest to it.

    Those that are too light to count, or that the budget does not reach, keep their one-loop
    weight relative to the heaviest.
    """
    share = shares(vacua.log_weights)
    count = min(int((share > _LEAST_SHARE).sum()), budget // (2 * priority.COARSE_STEPS)) or 1
    minima = target.space.identity.new_tensor(vacua.centres[:count])
    spaces = [EigenvalueCoordinates(target, minimum, vacua.even) for minimum in minima]
    tethers: dict[int, Integration] = {}
    log_z, errors, steps = np.zeros((3, count))

    def outside(index: int, spectra: Tensor) -> Tensor:
        own = torch.as_tensor(vacua.label(spectra.cpu().numpy()) == index, device=spectra.device)
        return ~(own & (nearness(vacua.well, spectra) < 1) if vacua.well else own)

    def settled(index: int) -> Tensor:
        space, x = spaces[index], minima[index : index + 1]
        system = System(space.energy, space.gradient, space.mass, INTEGRATORS["omelyan"], EAGER)
        for _ in range(_SETTLING_STEPS):
            end = one_step(system, x, space.energy(x), 0.5 * target.N**-0.25, 3, generator).visited
            x = x if outside(index, end) else end
        return x[0]

    index: int | None = 0
    while index is not None:
        coordinates = spaces[index]
        tether = tethers[index] = tethers.get(index) or Tether.tied(
            coordinates, settled(index), generator
        )
        for _ in range(priority.ROUND_STEPS if tether.steps else priority.COARSE_STEPS):
            chance = float(uniform(generator, ()))
            tether.step(coordinates, partial(outside, index), chance, generator)
        (log_z[index], errors[index]), steps[index] = tether.estimate(coordinates), tether.steps
        if len(tethers) < count:
            index = len(tethers)
        else:
            heavy = share[:count] > 10 * _LEAST_SHARE
            index = priority.neediest(log_z, errors, steps, heavy) if steps.sum() < budget else None
    log_weights = np.append(log_z - log_z[0], vacua.log_weights[count:])
    errors = np.append(errors, vacua.errors[count:])
    return replace(vacua, log_z=log_z[0], log_weights=log_weights, errors=errors)
