"""The CPU back end: it hands a `Plan` to the kernels, for an energy that is compiled."""

import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.batch import Batch
from torchmmc.backends.compiled import Compiled, Runner
from torchmmc.backends.kernels import hmc
from torchmmc.backends.kernels.angles import Pairs
from torchmmc.backends.kernels.flat import Flat, Frames
from torchmmc.backends.kernels.lanes import LANES, Slots, zeros_each
from torchmmc.backends.kernels.placing import Images
from torchmmc.backends.kernels.sites import AngleRules, Held, Sites, Whitened
from torchmmc.backends.machines import Machines, Task
from torchmmc.backends.masses import HessianMass, Mass
from torchmmc.backends.system import AngleTable, ImageTable, InTime, JumpTable, Plan
from torchmmc.compiler.program import Program

Room = Callable[..., list[Slots]]  # like `zeros_each`
Layout = Callable[[Room], Any]  # each thread makes one of its own

_NO_TABLE = np.zeros((0, 0))
_NO_FRAMES = Frames(_NO_TABLE, Mass().operator(1, np.float64), np.zeros(0), _NO_TABLE)
_NO_IMAGES = Images(np.zeros((0, 2), np.int64), 1)
_NO_ANGLES = AngleRules(
    Pairs(_NO_TABLE, np.zeros((0,) * 4, complex), np.zeros(0)),
    _NO_TABLE,
    np.zeros(0, np.int64),
    0,
    0,
)


class Cpu(Compiled):
    value: Machines
    slope: Machines

    @staticmethod
    def loader(device: torch.device) -> Callable[[Program], Runner]:
        return Machines

    def seconds(self, points: int) -> float:
        return float(self.slope.seconds * math.ceil(points / LANES))

    @cached_property
    def _rooms(self) -> dict[tuple[int, int], tuple[Any, list[Slots]]]:
        """The vectors of the latest call, by thread and by use. New ones would cost page faults."""
        return {}

    def _room(self, thread: int) -> Room:
        uses = itertools.count()

        def room(*wanted: Any) -> list[Slots]:
            if self._rooms.get(key := (thread, next(uses)), [None])[0] != wanted:
                self._rooms[key] = wanted, zeros_each(*wanted)
            return self._rooms[key][1]

        return room

    def run(self, plan: Plan, batch: Batch, start: Tensor) -> None:
        batch = Batch(*(each.numpy() if isinstance(each, Tensor) else each for each in batch))  # type: ignore[arg-type]
        system, (chains, sites, entries) = plan.system, batch.start.shape
        table, angles, threads = plan.table(ImageTable), plan.table(AngleTable), itertools.count()
        images = Images(table.numbers.numpy(), table.interval) if table else _NO_IMAGES
        if system.in_time:
            layout = _sites(plan, system.in_time, images)
            slots = math.ceil(sites / LANES) * entries
        else:
            layout = self._flat(plan, batch, images)
            slots, sites = entries + 1, 0
        rule = np.array(system.integrator.drifts), np.array(system.integrator.kicks)

        def prepare(rows: slice, lanes: int) -> Task:
            room = self._room(thread := next(threads))
            force, energy = (
                own.machine(("steps", thread), lanes) for own in (self.slope, self.value)
            )
            here, x, u, own, numbers = room(np.float64, *[slots] * 3, hmc.TAKEN + 1, hmc.ROWS)
            vectors = here, x, u, own, numbers, np.empty(LANES, np.uint64)
            flow = hmc.Flow(
                force,
                energy,
                *rule,
                float(system.temperature),
                batch.rounded,
                1 if sites else lanes,
                *vectors,
            )
            return partial(hmc.steps, flow, layout(room), (rows.start, rows.stop), batch)

        forces = batch.lengths.sum() / chains * len(rule[1])
        forces += batch.lengths.shape[1] * (1 + (angles.tests if angles else 0))
        self.slope.share_out(prepare, chains, forces, sites, plan.meanwhile)

    def _flat(self, plan: Plan, batch: Batch, images: Images) -> Layout:
        system, (chains, _, d) = plan.system, batch.start.shape
        mass, frames, jumps = system.mass, _NO_FRAMES, plan.table(JumpTable)
        if isinstance(mass, HessianMass):
            minima, logs = mass.frames.minima.contiguous(), mass.frames.log_determinants
            chances = jumps.log_chances.numpy() if jumps else _NO_TABLE
            frames = Frames(minima.numpy(), mass.operator(0.5, np.float64), logs.numpy(), chances)
        held = np.zeros((chains, 1, 2 + d if system.spring else 1))
        if (choices := mass.choices(chains)) is not None:
            held[:, 0, 0] = choices.numpy()
        if spring := system.spring:
            held[:, 0, 1] = spring.stiffness.numpy()
            held[:, 0, 2:] = spring.centre.flatten(1).numpy()
        root, whole = mass.operator(-0.5, np.float64), mass.operator(1, np.float64)
        inverse = mass.operator(-1, self.force_dtype)
        flags = not self.polynomial, system.mirror, self.second
        return lambda room: Flat(
            *(root, whole, inverse, *flags, frames, images, held),
            *room(np.float64, held.shape[2]),
            *room(self.force_dtype, d + 1, d + 1, inverse.room),
            *room(np.float64, d + 1, d + 1, root.room),
        )


def _sites(plan: Plan, in_time: InTime, images: Images) -> Layout:
    path = np.zeros(0) if in_time.path is None else in_time.path.contiguous().numpy()
    angles, terms = (each.contiguous().numpy() for each in (in_time.angles, in_time.mass_terms))
    held, rules = Held(angles, terms, path, float(in_time.spring)), _NO_ANGLES
    if table := plan.table(AngleTable):
        rules = AngleRules(table.free, table.widths, table.updates, table.sweeps, table.tests)

    def layout(room: Room) -> Sites:
        grid = in_time.grid()
        slots, count, n = len(grid.packed), len(grid.traceless), grid.n
        now, before = (
            Whitened(np.empty(n), *room(np.float64, slots // count, slots)) for _ in range(2)
        )
        waves = np.zeros((1, np.count_nonzero(grid.harmonics), n, n), complex)
        pairs = Pairs(np.zeros((1, 0)), waves, np.zeros(1))
        own = np.empty((2, count)), now, before, room(np.float64, slots)[0]
        return Sites(grid, held, rules, images, *own, pairs, np.empty(n))

    return layout
