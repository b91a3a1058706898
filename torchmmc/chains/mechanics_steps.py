"""Many steps of chains on a thermal circle, in the kernel."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from torchmmc.backends.compiled import Compiled
from torchmmc.backends.cpu import extremes
from torchmmc.backends.kernels import sites as jit_mechanics
from torchmmc.backends.kernels.angles import Pairs
from torchmmc.backends.kernels.hmc import HELD
from torchmmc.backends.kernels.lanes import LANES, zeros
from torchmmc.backends.kernels.modes import Grid
from torchmmc.backends.kernels.sites import (
    ANGLES,
    COLUMNS,
    HOLONOMY,
    KINETIC_ACTION,
    Rules,
    State,
    Tuning,
    Work,
)
from torchmmc.backends.system import STEP_JITTER
from torchmmc.chains.chains import CONFIRMED
from torchmmc.chains.many_steps import AnglePlan, Plan, signed_numbers
from torchmmc.data import Array
from torchmmc.machine import CPU
from torchmmc.spaces.circle_observables import Field
from torchmmc.spaces.time_lattice import modes_of
from torchmmc.targets.mechanics import MechanicsTarget


def compiled_steps(
    target: MechanicsTarget, field: Field, plan: Plan
) -> tuple[Field, Array, dict[str, NDArray[np.bool_]]]:
    """The visited fields one chain after another, the records, and the verdicts on the angles."""
    compiled, integrator, own = target.compiled, plan.dynamics.integrator, field.whitening
    assert compiled
    start, (chains, n), length = (
        field.modes.flatten(2).numpy(),
        field.angles.shape,
        len(plan.lengths),
    )
    angles = plan.angles or _without_angles(chains)
    elements, interval = plan.images or (torch.zeros(0, 2, 2, device=CPU), 1)
    rules = Rules(
        key=plan.key,
        first=plan.first,
        lengths=plan.lengths,
        jitter=STEP_JITTER,
        drifts=np.array(integrator.drifts),
        kicks=np.array(integrator.kicks),
        tests=angles.tests,
        sweeps=angles.sweeps,
        images=signed_numbers(elements),
        interval=interval,
    )
    mass_terms = own.mass_terms.flatten(2).numpy()
    tuning = Tuning(plan.step_sizes, mass_terms, angles.widths, angles.updates, angles.free)
    modes, visited, records = (
        np.empty((chains, length, *shape)) for shape in (start.shape[1:], (n,), (COLUMNS,))
    )

    refused, worst = start.copy(), np.zeros(chains)

    def run(rows: slice) -> None:
        work = _work(grid := target.sites.grid(), compiled)
        state, other = _state(grid), _state(grid)
        for chain in range(rows.start, rows.stop):
            state.angles[:], state.parts[0] = own.angles[chain].numpy(), field.potential[chain]
            into = modes[chain], visited[chain], records[chain]
            jit_mechanics.many_steps(
                work, rules, tuning, state, other, chain, start[chain], into, refused, worst
            )

    forces = plan.lengths.sum() * len(integrator.kicks) + length * (1 + angles.tests)
    target.sites.shared_out(run, chains, forces * compiled.seconds, plan.meanwhile)
    shape = field.modes.shape[1:]
    masses, parts = own.masses.repeat_interleave(length, 0), torch.from_numpy(records).flatten(0, 1)
    whitening = replace(own, angles=torch.from_numpy(visited).flatten(0, 1), masses=masses)
    all_modes = torch.from_numpy(modes).view(-1, *shape)
    verdicts = {"angles": records[..., ANGLES] > 0, "holonomy": records[..., HOLONOMY] > 0}
    fields = Field(all_modes, whitening, parts[:, HELD].clone(), parts[:, KINETIC_ACTION].clone())
    ends = fields.part(torch.arange(chains)[:CONFIRMED] * length + length - 1)
    whole = modes_of(torch.from_numpy(extremes(modes, records, refused, worst)).view(-1, *shape))
    target.compilation.confirm(torch.cat([ends.first_site, whole.flatten(0, 1)]))
    return fields, records, verdicts if angles.tests else {}


def _work(grid: Grid, compiled: Compiled) -> Work:
    momentum, n = grid.field(), grid.n
    waves = np.zeros((1, np.count_nonzero(grid.harmonics), n, n), complex)
    return Work(
        grid=grid,
        value=compiled.machine(compiled.value, LANES),
        force=compiled.machine(compiled.slope, LANES),
        position=grid.field(),
        momentum=momentum,
        noise=momentum.reshape(-1, 1),
        gradient=grid.field(),
        kinetic_pairs=Pairs(np.zeros((1, 0)), waves, np.array([1 / grid.sites])),
        angles=np.empty(n),
        states=np.empty(1, np.uint64),
    )


def _state(grid: Grid) -> State:
    stiffness = zeros(len(grid.packed) // len(grid.traceless), np.float64)
    return State(grid.field(), grid.field(), stiffness, np.empty(grid.n), np.empty(2))


def _without_angles(chains: int) -> AnglePlan:
    none = Pairs(np.zeros((chains, 0)), np.zeros((chains, 0, 0, 0), complex), np.zeros(chains))
    return AnglePlan(none, np.zeros((chains, 2)), np.zeros(chains, np.int64), sweeps=0, tests=0)
