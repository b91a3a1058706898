"""The CPU back end: it hands a `Plan` to the kernels, for an energy that is compiled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.backends.compiled import Compiled
from torchmmc.backends.kernels import hmc
from torchmmc.backends.kernels.angles import Pairs
from torchmmc.backends.kernels.flat import Flat, Frames
from torchmmc.backends.kernels.jit import on_threads
from torchmmc.backends.kernels.lanes import LANES, zeros, zeros_each
from torchmmc.backends.kernels.placing import Images
from torchmmc.backends.kernels.sites import AngleRules, Held, Sites, Whitened
from torchmmc.backends.masses import HessianMass, Mass
from torchmmc.backends.metropolis import Outcome
from torchmmc.backends.system import (
    STEP_JITTER,
    AngleTable,
    Doubts,
    ImageTable,
    InTime,
    JumpTable,
    Plan,
    Steps,
    System,
)
from torchmmc.data import Array
from torchmmc.randomness import kernel_key

Layout = Callable[[], tuple[hmc.Flow, Any]]  # each thread makes one of its own

_NO_TABLE = np.zeros((0, 0))
_NO_FRAMES = Frames(_NO_TABLE, Mass().operator(1, np.float64), np.zeros(0), _NO_TABLE)


@dataclass(frozen=True)
class Cpu:
    compiled: Compiled
    joins = True

    def seconds(self, points: int) -> float:
        return self.compiled.seconds * math.ceil(points / LANES)

    def trajectory(
        self, system: System, position: Tensor, momentum: Tensor, sizes: Tensor, steps: Any
    ) -> tuple[Tensor, Tensor]:
        x, u = (
            _rows(system, v).copy() for v in (position, system.mass.velocity(momentum.double()))
        )
        own = np.stack(np.broadcast_arrays(sizes.double().numpy(), np.ravel(steps)), 1)
        layout = self._layout(
            Plan(system, sizes, np.zeros(0, np.int64)), position, np.zeros((0,) * 3)
        )

        def work(rows: slice) -> None:
            hmc.trajectories(*layout(), (rows.start, rows.stop), x, u, own)

        self._share_out(work, x.shape, np.mean(steps) * len(system.integrator.kicks), None)
        end, velocity = (torch.from_numpy(v).view(position.shape) for v in (x, u))
        return end.to(position.dtype), system.mass.times(velocity).to(position.dtype)

    def steps(
        self, plan: Plan, start: Tensor, energy: Tensor, part: Tensor, generator: torch.Generator
    ) -> Steps:
        system, x, length = plan.system, _rows(plan.system, start), plan.lengths.shape[-1]
        chains, angles = len(x), plan.table(AngleTable)
        names = ["hmc", *["jump"] * bool(plan.table(JumpTable))]
        names += ["angles", "holonomy"] * bool(angles)
        doubts = plan.doubts or Doubts(x[:0], np.zeros(0))
        batch = hmc.Batch(
            key=kernel_key(generator) if plan.key is None else plan.key,
            first=plan.first,
            jitter=STEP_JITTER,
            sizes=np.array(plan.sizes.numpy(), np.float64),
            lengths=np.zeros((chains, length), np.int64) + plan.lengths,
            start=x,
            energies=np.stack([energy.numpy(), part.numpy()], 1),
            visited=np.empty((chains, length, *x.shape[1:])),
            records=np.zeros((chains, length, len(names), hmc.COLUMNS)),
            proposed=np.empty_like(x),
            refused=doubts.refused.reshape(-1, *x.shape[1:]),
            worst=doubts.worst,
        )
        visited_angles = np.empty((chains, length, start.shape[-1] * bool(system.in_time)))
        layout = self._layout(plan, start, visited_angles)

        def work(rows: slice) -> None:
            hmc.steps(*layout(), (rows.start, rows.stop), batch)

        forces = batch.lengths.sum() / chains * len(system.integrator.kicks)
        forces += length * (1 + (angles.tests if angles else 0))
        self._share_out(work, x.shape, forces, plan.meanwhile)
        made = _steps(batch, names, start)
        if system.in_time:
            return replace(made, angles=torch.from_numpy(visited_angles).flatten(0, 1))
        return made

    def _share_out(
        self,
        work: Callable[[slice], None],
        shape: tuple[int, ...],
        forces: float,
        meanwhile: Callable[[], None] | None,
    ) -> None:
        chains, sites, _ = shape
        if sites == 1:
            self.compiled.shared_out(work, chains, forces, meanwhile)
        else:
            on_threads(work, chains, forces * self.seconds(sites), meanwhile)

    def _flow(self, system: System, slots: int, width: int, lanes: int) -> hmc.Flow:
        """What a thread needs for trajectories. The programs have work for so many `lanes`."""
        compiled, rule = self.compiled, system.integrator
        here, x, u, own, numbers = zeros_each(np.float64, *[slots] * 3, hmc.TAKEN + 1, hmc.ROWS)
        machines = compiled.machine(compiled.slope, lanes), compiled.machine(compiled.value, lanes)
        fixed = np.array(rule.drifts), np.array(rule.kicks), float(system.temperature), width
        return hmc.Flow(
            machines[0], machines[1], *fixed, here, x, u, own, numbers, np.empty(LANES, np.uint64)
        )

    def _layout(self, plan: Plan, start: Tensor, visited_angles: Array) -> Layout:
        table = plan.table(ImageTable)
        images = Images(signed_numbers(table.elements), table.interval) if table else _NO_IMAGES
        if in_time := plan.system.in_time:
            return self._sites(plan, in_time, images, visited_angles)
        return self._flat(plan, start, images)

    def _flat(self, plan: Plan, start: Tensor, images: Images) -> Layout:
        system, compiled, chains, d = plan.system, self.compiled, len(start), start[0].numel()
        mass, frames, jumps = system.mass, _NO_FRAMES, plan.table(JumpTable)
        if isinstance(mass, HessianMass):
            minima, logs = mass.frames.minima.contiguous(), mass.frames.log_determinants
            chances = jumps.log_chances.numpy() if jumps else _NO_TABLE
            frames = Frames(minima.numpy(), mass.operator(0.5, np.float64), logs.numpy(), chances)
        held = np.zeros((chains, 1, 2 + d if system.spring else 1))
        held[:, 0, 0] = mass.choices(chains)
        if spring := system.spring:
            held[:, 0, 1], held[:, 0, 2:] = (
                spring.stiffness.numpy(),
                spring.centre.flatten(1).numpy(),
            )
        root, whole = mass.operator(-0.5, np.float64), mass.operator(1, np.float64)
        inverse = mass.operator(-1, compiled.force_dtype)
        flags = (
            not compiled.polynomial,
            start.dtype != torch.float64,
            system.mirror,
            compiled.second,
        )
        return lambda: (
            self._flow(system, d + 1, LANES, chains),
            Flat(
                *(root, whole, inverse, *flags, frames, images, held),
                zeros(held.shape[2], np.float64),
                *zeros_each(compiled.force_dtype, d + 1, d + 1, inverse.room),
                *zeros_each(np.float64, d + 1, d + 1, root.room),
            ),
        )

    def _sites(self, plan: Plan, in_time: InTime, images: Images, visited: Array) -> Layout:
        path = np.zeros(0) if in_time.path is None else in_time.path.contiguous().numpy()
        angles, terms = (each.contiguous().numpy() for each in (in_time.angles, in_time.mass_terms))
        held = Held(angles, terms, path, float(in_time.spring), visited)
        table = plan.table(AngleTable)
        rules = (
            AngleRules(table.free, table.widths, table.updates, table.sweeps, table.tests)
            if table
            else _NO_ANGLES
        )

        def layout() -> tuple[hmc.Flow, Sites]:
            grid = in_time.grid()
            slots, count, n = len(grid.packed), len(grid.traceless), grid.n
            flow = self._flow(plan.system, slots, 1, LANES)
            now, before = (
                Whitened(np.empty(n), *zeros_each(np.float64, slots // count, slots))
                for _ in range(2)
            )
            waves = np.zeros((1, np.count_nonzero(grid.harmonics), n, n), complex)
            pairs = Pairs(np.zeros((1, 0)), waves, np.zeros(1))
            room = np.empty((2, count)), now, before, flow.u.reshape(-1, 1), grid.field()
            return flow, Sites(grid, held, rules, images, *room, pairs, np.empty(n))

        return layout


_NO_IMAGES = Images(np.zeros((0, 2), np.int64), 1)
_NO_ANGLES = AngleRules(
    Pairs(_NO_TABLE, np.zeros((0,) * 4, complex), np.zeros(0)),
    _NO_TABLE,
    np.zeros(0, np.int64),
    0,
    0,
)


def _rows(system: System, coordinates: Tensor) -> Array:
    """The coordinates as an array (chains, sites, entries), in double precision."""
    shape = len(coordinates), coordinates.shape[1] if system.in_time else 1, -1
    return np.ascontiguousarray(coordinates.numpy(), np.float64).reshape(shape)


def _steps(batch: hmc.Batch, names: list[str], start: Tensor) -> Steps:
    records = batch.records.reshape(-1, len(names), hmc.COLUMNS).transpose(1, 2, 0)
    visited, proposed = (
        torch.from_numpy(x.reshape(-1, *start.shape[1:])).to(start.dtype)
        for x in (batch.visited, batch.proposed)
    )

    def column(index: int, move: int = 0) -> Tensor:
        return torch.from_numpy(records[move, index].copy())

    def verdicts(move: int) -> tuple[str, Tensor, Tensor]:
        accepted = torch.from_numpy(records[move, hmc.ACCEPTED] > 0)
        return names[move], column(hmc.PROBABILITY, move), accepted

    outcomes = [Outcome(*verdicts(0), start, proposed)]
    outcomes += [Outcome(*verdicts(k), updates=column(hmc.RATE, k)) for k in range(1, len(names))]
    ends = column(hmc.END), column(hmc.ERROR), column(hmc.KINETIC), column(hmc.PART)
    return Steps(batch.lengths.shape[1], visited, column(hmc.ENERGY), outcomes, *ends)


def signed_numbers(elements: Tensor) -> NDArray[np.int64]:
    """A group of `Symmetries` as `Images` holds it."""
    numbers = elements.new_tensor([*range(1, elements.shape[1]), 1])
    return np.asarray((elements @ numbers).long().numpy())
