"""Trajectories and whole steps on the kernels, for an energy that is compiled."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.backends.compiled import Compiled
from torchmmc.backends.integrators import Integrator
from torchmmc.backends.kernels import hmc as jit_trajectories
from torchmmc.backends.kernels.hmc import CHOICES, HELD, SIZES, SPRINGS, STEPS, Flow, Steps
from torchmmc.backends.kernels.lanes import LANES, zeros
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import STEP_JITTER, Kernel
from torchmmc.chains.many_steps import Plan
from torchmmc.data import Array


def _flows(
    compiled: Compiled, mass: Mass, integrator: Integrator, chains: int, d: int, springs: bool
) -> Callable[[], Flow]:
    """Each thread makes one of its own."""
    inverse = mass.operator(-1, compiled.force_dtype)
    return lambda: Flow(
        compiled.machine(compiled.slope, chains),
        inverse,
        np.array(integrator.drifts),
        np.array(integrator.kicks),
        not compiled.polynomial,
        *(zeros(size, np.float64) for size in (d + 1, d + 1, CHOICES + 1, d * springs)),
        *(zeros(size, compiled.force_dtype) for size in (d + 1, d + 1, inverse.room)),
    )


def kernel(
    compiled: Compiled | None, mass: Mass, springs: tuple[Tensor, Tensor] | None = None
) -> Kernel | None:
    """`springs` are each chain's λ and C in a further energy λ(X − C)ᵀM(X − C)/2."""
    if compiled is None:
        return None

    def flow(
        integrator: Integrator,
        position: Tensor,
        momentum: Tensor,
        sizes: Tensor,
        steps: int | Sequence[int],
    ) -> tuple[Tensor, Tensor]:
        starts = position, mass.velocity(momentum.double())
        x, u = (np.array(v.flatten(1).numpy(), np.float64, order="C") for v in starts)
        own, centres = np.zeros((len(x), CHOICES + 1)), np.zeros((len(x), 0))
        own[:, SIZES], own[:, STEPS], own[:, CHOICES] = sizes.numpy(), steps, mass.choices()
        if springs:
            own[:, SPRINGS], centres = (
                springs[0].numpy(),
                springs[1].flatten(1).contiguous().numpy(),
            )
        make = _flows(compiled, mass, integrator, len(x), x.shape[1], bool(springs))

        def work(rows: slice) -> None:
            jit_trajectories.trajectories(make(), x[rows], u[rows], own[rows], centres[rows])

        compiled.shared_out(work, len(x), own[:, STEPS].mean() * len(integrator.kicks))
        end, velocity = (torch.from_numpy(v).view(position.shape) for v in (x, u))
        return end.to(position.dtype), mass.times(velocity).to(position.dtype)

    return flow


def run_steps(
    many_steps: Callable[..., None],
    compiled: Compiled,
    plan: Plan,
    start: NDArray[Any],
    columns: int,
    *more: Any,
) -> tuple[Tensor, Array, Tensor]:
    """What a kernel's `many_steps` visits and records, and the states at which to check it.

    It gets `more` as its last arguments.
    """
    mass, integrator, (chains, *shape) = plan.dynamics.mass, plan.dynamics.integrator, start.shape
    visited = np.empty((chains, len(plan.lengths), *shape), start.dtype)
    records, d = np.empty((chains, len(plan.lengths), columns)), start[0].size
    refused, worst = start.copy(), np.zeros(chains)
    make = _flows(compiled, mass, integrator, chains, d, springs=False)
    masses = mass.operator(-0.5, np.float64), mass.operator(1, np.float64)

    def work(rows: slice) -> None:
        rule = plan.key, plan.first, plan.lengths, STEP_JITTER, plan.dynamics.mirror
        room = zeros(d + 1, np.float64), zeros(masses[0].room, np.float64)
        fixed = make(), Steps(*rule, compiled.machine(compiled.value, chains), *masses, *room)
        for first in range(rows.start, rows.stop, LANES):
            own = slice(first, min(first + LANES, rows.stop))
            arrays = (
                each[own] for each in (plan.step_sizes, start, visited, records, refused, worst)
            )
            many_steps(*fixed, first, *arrays, *more)

    compiled.shared_out(work, chains, plan.lengths.sum() * len(integrator.kicks), plan.meanwhile)
    doubtful = np.concatenate([visited[:, -1], extremes(visited, records, refused, worst)])
    return torch.from_numpy(visited), records, torch.from_numpy(doubtful)


def extremes(
    visited: NDArray[Any], records: Array, refused: NDArray[Any], worst: Array
) -> NDArray[Any]:
    """The visited states of least and most energy, and the two proposals most firmly refused."""
    flat, energies = visited.reshape(-1, *visited.shape[2:]), records[..., HELD].ravel()
    return np.concatenate(
        [flat[[energies.argmin(), energies.argmax()]], refused[worst.argsort()[-2:]]]
    )
