"""A whole step of the CUDA kernel, compared with torch's on the same card."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.batch import Batch
from torchmmc.backends.compiled import NO_JITTER, batch_of, steps_of
from torchmmc.backends.cuda.nvrtc import CardError
from torchmmc.backends.eager import EAGER, draw_momentum
from torchmmc.backends.system import Plan

_STEPS = 2
_SHRINKINGS, _SHRINK = 16, 0.25  # of the step size, until most of torch's trajectories are calm
_TOLERANCE = 1e-2  # the forces of the two may be single, and stiff


def _sizes(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1).abs().amax(1)


def agrees_with_torch(launch: Callable[[Plan, Batch], None], plan: Plan, start: Tensor) -> bool:
    """Make a short step from `start`, and raise `CardError` if torch's is another.

    The result is False if no trajectory is calm there, so that nothing could be compared.
    """
    start = start.double()
    system = replace(plan.system, mirror=0, mass=plan.system.mass.at(start))
    mass, spring, sizes, energy = system.mass, system.spring, plan.sizes, system.energy(start)
    for _ in range(_SHRINKINGS):
        own = Plan(system, sizes := _SHRINK * sizes, np.array([_STEPS]), key=1)
        batch = batch_of(own, start, energy, energy)
        launch(
            own, batch := batch._replace(jitter=NO_JITTER, velocities=torch.zeros_like(batch.start))
        )
        made, first = steps_of(own, batch, start), mass.times(batch.velocities.view_as(start))
        drawn = draw_momentum(system, start, torch.Generator(start.device).manual_seed(0))
        heat = (mass.kinetic_energy(first) - mass.kinetic_energy(drawn)).mean() / system.temperature
        if not heat.abs() < 8 * math.sqrt(start[0].numel() / len(start)) + 8 / len(start):
            raise CardError("its momenta differ from torch's")

        end, last = EAGER.trajectory(system, start, first, sizes, _STEPS)
        kinetic = mass.kinetic_energy(last) - mass.kinetic_energy(first)
        if spring:
            kinetic += spring.energy(mass, end) - spring.energy(mass, start)
        calm = (system.energy(end) - energy + kinetic).abs() < system.temperature
        if 2 * calm.sum() > len(calm):
            break
    else:
        return False

    scale = mass.kinetic_energy(first)
    misfits: dict[str, tuple[Tensor, Tensor | int]] = {
        "trajectory": (
            made.hmc.proposed - end,
            _TOLERANCE * _sizes(end - start) + 1e-12 * _sizes(end),
        ),
        "kinetic energy": (made.kinetic - kinetic, _TOLERANCE * kinetic.abs() + 1e-5 * scale),
        "energy": (made.end - system.energy(made.hmc.proposed), 1e-8 * (made.end.abs() + scale)),
        "accept test": (made.visited - made.hmc.choose(made.hmc.proposed, start), 0),
    }
    for name, (misfit, allowed) in misfits.items():
        if 2 * ((_sizes(misfit) <= allowed) & calm).sum() <= calm.sum():
            raise CardError(f"its {name} differs from torch's")
    return True
