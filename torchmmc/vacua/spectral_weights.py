"""log Z of the minima of a trace action, beyond one loop."""

import numpy as np
import torch
from torch import Tensor

from torchmmc.analysis.catalogue import Catalogue
from torchmmc.chains.integrators import INTEGRATORS
from torchmmc.chains.trajectory import System, hmc, jittered_step_sizes
from torchmmc.data import Array
from torchmmc.randomness import uniform
from torchmmc.targets.general import Target
from torchmmc.vacua import weighing
from torchmmc.vacua.grounds import EigenvalueGround
from torchmmc.vacua.tether import BLOCK, Tether

_SETTLING_STEPS = 40
_LEAST_SHARE = 1e-3


def weigh_minima(
    target: Target, catalogue: Catalogue, budget: int, generator: torch.Generator
) -> tuple[Array, Array]:
    """log Z and its error for each minimum. A spectrum belongs to the minimum nearest to it.

    Those that are too light to count, or that the budget does not reach, keep their one-loop
    weight relative to the heaviest.
    """
    share = weighing.shares(catalogue.log_weights)
    count = min(int((share > _LEAST_SHARE).sum()), budget // (2 * weighing.COARSE_STEPS)) or 1
    grounds = [
        EigenvalueGround(target, target.identity.new_tensor(m)) for m in catalogue.minima[:count]
    ]
    tethers: dict[int, Tether] = {}
    log_z, errors, steps = np.zeros((3, count))

    def inside(index: int, spectra: Tensor) -> Tensor:
        return torch.as_tensor(
            catalogue.nearest(spectra.cpu().numpy()) == index, device=spectra.device
        )

    def settled(index: int) -> Tensor:
        ground, x = grounds[index], target.identity.new_tensor(catalogue.minima[index : index + 1])
        system = System(ground.energy, ground.gradient, ground.mass, INTEGRATORS["omelyan"])
        for _ in range(_SETTLING_STEPS):
            size = jittered_step_sizes(0.5 * target.N**-0.25, 1, generator)
            outcome = hmc(system, x, ground.energy(x), size, 3, generator).outcome
            x = outcome.choose(outcome.proposed, x) if inside(index, outcome.proposed) else x
        return x[0]

    index: int | None = 0
    while index is not None:
        ground = grounds[index]
        tether = tethers[index] = tethers.get(index) or Tether.tied(
            ground, settled(index), generator
        )
        for _ in range(weighing.ROUND_STEPS if tether.steps else weighing.COARSE_STEPS):
            tether.step(ground, float(uniform(generator, ())), generator)
            if tether.steps % BLOCK == 0:
                tether.confine(inside(index, tether.position))
        (log_z[index], errors[index]), steps[index] = tether.estimate(ground), tether.steps
        if len(tethers) < count:
            index = len(tethers)
        else:
            heavy = share[:count] > 10 * _LEAST_SHARE
            index = weighing.neediest(log_z, errors, steps, heavy) if steps.sum() < budget else None
    rest = log_z[0] + catalogue.log_weights[count:]
    return np.append(log_z, rest), np.append(errors, catalogue.errors[count:])
