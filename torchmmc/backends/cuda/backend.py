"""The CUDA back end: it hands a `Plan` to one launch of hmc.cu, for an energy that is compiled."""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from torchmmc.backends.batch import Batch
from torchmmc.backends.compiled import Compiled, Runner
from torchmmc.backends.cuda.card import Block, Card, card_of
from torchmmc.backends.cuda.check import agrees_with_torch
from torchmmc.backends.cuda.nvrtc import MOST_KICKS, MOST_THREADS, SUM_ROOM, CardError
from torchmmc.backends.cuda.tables import Tables
from torchmmc.backends.masses import HessianMass
from torchmmc.backends.system import AngleTable, ImageTable, InTime, JumpTable, Plan
from torchmmc.backends.withdrawal import CARD, withdraw
from torchmmc.compiler.program import Program
from torchmmc.compiler.rows import NotCompiled
from torchmmc.data import Array

# A force that takes one block longer is quicker by cuBLAS, and a trajectory of them would come
# near the time after which a display's driver ends a kernel.
_MOST_SECONDS = 1.5e-3
_PARTIAL_SUMS = 32  # as in flat.cuh
_ENTRIES_EACH = 8  # of a vector, that a thread takes at most if the block can grow


class Layout(NamedTuple):
    """What a launch needs for one layout. `fields` are its `Own`."""

    block: Block
    options: dict[str, Any]
    fields: tuple[Any, ...]


class Cuda(Compiled):
    value: Tables
    slope: Tables

    most_visited = 2**25  # a launch then lasts long beside the calls around it
    measures_at_once = True

    @staticmethod
    def loader(device: torch.device) -> Callable[[Program], Runner]:
        return partial(Tables, card_of(device))

    def __post_init__(self) -> None:
        if self.slope.seconds(1) > _MOST_SECONDS:
            raise NotCompiled("cuBLAS is quicker at this size")

    @property
    def card(self) -> Card:
        return self.slope.card

    def seconds(self, points: int) -> float:
        return self.slope.seconds(points)

    @cached_property
    def _checked(self) -> set[Any]:
        """The kinds of system whose steps have been compared with torch's."""
        return set()

    def run(self, plan: Plan, batch: Batch, start: Tensor) -> None:
        system = plan.system
        kind = type(system.mass), bool(system.spring), system.temperature != 1
        try:
            if kind not in self._checked and agrees_with_torch(self._launch, plan, start):
                self._checked.add(kind)
            self._launch(plan, batch)
        except CardError as error:
            withdraw(CARD, f"the CUDA kernel of HMC cannot be used: {error}")
        if plan.meanwhile:
            plan.meanwhile()

    def _launch(self, plan: Plan, batch: Batch) -> None:
        system, (chains, sites, entries) = plan.system, batch.start.shape
        if system.in_time:
            layout = self._sites(plan, system.in_time, sites, entries)
        else:
            layout = self._flat(plan, chains, entries)
        table, rule = plan.table(ImageTable), system.integrator
        images: Any = None, 0, 1, 1
        if table:
            images = table.numbers, len(table.elements), table.elements.shape[1] - 1, table.interval
        unused = [0.0] * (MOST_KICKS - len(rule.kicks))
        numbers = rule.drifts, unused, rule.kicks, unused, float(system.temperature)
        sizes = len(rule.kicks), chains, *batch.records.shape[1:3], sites, entries
        options = {
            "REAL": self.slope.real,
            "KINDS": self.slope.kinds | self.value.kinds,
            "ALIGNED": int(self.slope.aligned and self.value.aligned),
            **layout.options,
        }
        fields = batch, self.slope.fields, self.value.fields, images, numbers, sizes, layout.fields
        self.card.launch("hmc.cu", options, layout.block, chains, *fields)

    def block(self, sites: int, entries: int, room: int = 0) -> tuple[Block, int]:
        """The block of one chain, and for how many sites at once its machine has memory."""
        memory = max(self.slope.memory, self.value.memory)
        fitting = (self.card.shared // 2 - SUM_ROOM) // memory
        copies = max(min(sites, fitting, MOST_THREADS // self.slope.tasks), 1)
        copies = math.ceil(sites / math.ceil(sites / copies))  # as few as need as many rounds
        tasks = max(copies * self.slope.tasks, sites * entries // _ENTRIES_EACH)
        return Block(tasks, copies * memory, 5 * sites * entries + room), copies

    def _flat(self, plan: Plan, chains: int, entries: int) -> Layout:
        system, jumps = plan.system, plan.table(JumpTable)
        mass, spring = system.mass, system.spring
        operator = partial(mass.operator, of=_operators_for(self.card))
        root, whole = operator(-0.5, np.float64), operator(1, np.float64)
        whitening, count, held = root, 0, _contiguous(*[None] * 4)
        if isinstance(mass, HessianMass):
            whitening, frames, count = (
                operator(0.5, np.float64),
                mass.frames,
                len(mass.frames.minima),
            )
            chances = jumps.log_chances if jumps else None
            held = _contiguous(
                frames.minima, frames.log_determinants, chances, mass.choices(chains)
            )
        springs = (spring.stiffness, spring.centre) if spring else (None, None)
        held += _contiguous(
            *(x if x is None else x.double().expand(chains, *x.shape[1:]) for x in springs)
        )
        operators = root, whole, whitening, operator(-1, self.force_dtype)
        flags = count, not self.polynomial, system.mirror, self.second
        block, _ = self.block(1, entries, max(count, (_PARTIAL_SUMS + 1) * root[-1]))
        fast = "float" if self.force_dtype == np.float32 else "double"
        return Layout(block, {"IN_TIME": 0, "FAST": fast}, (operators, held, flags))

    def _sites(self, plan: Plan, in_time: InTime, sites: int, entries: int) -> Layout:
        grid, table, tensor = in_time.grid(), plan.table(AngleTable), self.card.tensor
        n, turns = grid.n, 2 * np.pi * np.arange(sites) / sites
        fixed = tensor(np.stack([np.cos(turns), np.sin(turns)], 1)), tensor(grid.traceless)
        held = _contiguous(in_time.angles, in_time.mass_terms, in_time.path)
        rules, counts = _contiguous(None, None, None), (0, 0, 0)
        if table:
            rules = [tensor(table.free.table), tensor(table.widths), tensor(table.updates)]
            counts = table.free.table.shape[1], table.sweeps, table.tests
        block, copies = self.block(sites, entries, (4 + 2 * sites) * n * n + 3 * n + 3)
        numbers = float(in_time.spring), grid.harmonics.tolist()
        options = {"IN_TIME": 1, "MATRIX_SIZE": n, "MATRICES": len(grid.traceless)}
        return Layout(block, options, (fixed, held, rules, numbers, copies, counts))


def _contiguous(*tensors: Tensor | None) -> list[Tensor | None]:
    return [x if x is None else x.contiguous() for x in tensors]


@cache
def _operators_for(card: Card) -> Callable[..., tuple[Any, ...]]:
    """One function for each card, since a mass keeps its operators by it."""
    return partial(_operator, card)


def _operator(
    card: Card, entries: Any, blocks: Array, left: Array, right: Array, dtype: DTypeLike
) -> tuple[Any, ...]:
    """The `Operator` of flat.cuh, from the `parts` of a mass."""
    tables = (card.tensor(each, dtype) for each in (blocks.swapaxes(1, 2), left.T, right))
    return card.tensor(entries, np.int32), *tables, *blocks.shape[:2], len(right)
