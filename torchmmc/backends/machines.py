"""A program on a CPU: the machines that run it, and how threads share out the chains.

A thread takes groups of eight chains. If there are too few of those, and products are much of the
work, it takes groups of four, two or one. Threads never share a chain: they would spend more on
handing its numbers between their caches than they gain.
"""

import itertools
import math
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.backends.kernels.instructions import instruction
from torchmmc.backends.kernels.lanes import LANES, STRIP_BITS, zeros
from torchmmc.backends.kernels.machine import Machine, on_rows
from torchmmc.compiler.program import EXPONENTIAL, INVERSE, PRODUCT, Program, cycles
from torchmmc.threads import side_by_side, slices

Task = Callable[[], None]

_WIDTHS = LANES, 4, 2, 1
_CYCLE = 4e-10  # seconds, roughly
_DRIVER = 12  # cycles for each coordinate, that a force takes outside the machine
_BRIEF = 5e-4  # seconds, below which a call is not worth the instructions of another width
_GAIN = 1.3  # by which narrower groups must be quicker, since they take cores from the measuring


class Machines:
    """A program, and the memories in which threads run it.

    Attributes:
        seconds: about what it takes for eight chains on one core.
    """

    def __init__(self, program: Program) -> None:
        self.program, costs, code = program, _CYCLE * cycles(program.code), program.code
        self.seconds = float(costs.sum() + _CYCLE)
        self._products = float(costs[np.isin(code[:, 0], (PRODUCT, EXPONENTIAL))].sum())
        self._inverses = float(costs[code[:, 0] == INVERSE].sum())
        inner = np.append(code[code[:, 0] == PRODUCT, 5], code[code[:, 0] == EXPONENTIAL, 2])
        self._panel_bytes = (2 * inner.max(initial=0) + 3) * STRIP_BITS // 8
        self._machines: dict[tuple[Hashable, int], Machine] = {}

    def _bound(self, lanes: int) -> NDArray[np.int64]:
        """The lines, with the addresses that their instructions need."""
        program, kinds = self.program, self.program.code[:, 0]
        kernels = np.zeros(kinds.max() + 1, np.int64)
        for kind in np.unique(kinds).tolist():
            kernels[kind] = instruction(kind, program.weights.dtype, lanes)
        own = program.spare, program.indices.ctypes.data, program.weights.ctypes.data
        return np.column_stack([program.code, kernels[kinds], np.tile(own, (len(kinds), 1))])

    def machine(self, owner: Hashable, lanes: int) -> Machine:
        """A machine with so many lanes. Each `owner` has its own, and keeps it."""
        program, dtype = self.program, self.program.weights.dtype
        if (owner, lanes) not in self._machines:
            count = program.size * lanes + self._panel_bytes // dtype.itemsize
            memory = zeros(count // LANES + 1, dtype).reshape(-1)
            memory[:lanes] = 1
            views, sizes = (
                (memory.view(np.float32), memory.view(np.float64)),
                (program.inputs, program.output),
            )
            made = Machine(self._bound(lanes), *views, dtype == np.float32, lanes, *sizes)
            self._machines[owner, lanes] = made
        return self._machines[owner, lanes]

    def _seconds(self, lanes: int) -> float:
        """What a group takes. An inverse fills its registers with no fewer than four lanes."""
        saved = self._products * (1 - lanes / LANES) + self._inverses * (lanes < LANES) / 2
        return self.seconds - saved + _CYCLE * _DRIVER * self.program.inputs

    def share_out(
        self,
        prepare: Callable[[slice, int], Task],
        chains: int,
        runs: float,
        sites: int = 0,
        meanwhile: Task | None = None,
    ) -> None:
        """Do some work in which the program `runs` about so often for each chain, or each site.

        `prepare` makes the task for some of the chains, given the lanes of its machines.
        """
        plans: list[tuple[float, int, int, list[slice]]] = []
        for lanes in [LANES] if sites else _WIDTHS:
            size, seconds = 1 if sites else lanes, runs * self._seconds(lanes)
            parts = slices(groups := -(-chains // size), seconds * math.ceil(max(sites, 1) / LANES))
            seconds *= math.ceil(groups / len(parts))
            if not plans or _GAIN * seconds < plans[-1][0]:
                plans.append((seconds, lanes, size, parts))
            if len(parts) < groups or seconds < _BRIEF:  # no thread is left, or none is needed
                break
        _, lanes, size, parts = plans[-1]
        rows = (slice(size * part.start, min(size * part.stop, chains)) for part in parts)
        side_by_side([prepare(own, lanes) for own in rows], meanwhile)

    def __call__(self, x: Tensor, width: int) -> Tensor:
        inputs = np.ascontiguousarray(x.detach().flatten(1).numpy(), np.float64)
        outputs, owners = np.empty((len(x), width)), itertools.count()

        def prepare(rows: slice, lanes: int) -> Task:
            return partial(on_rows, self.machine(next(owners), lanes), inputs[rows], outputs[rows])

        self.share_out(prepare, len(x), 1)
        return torch.from_numpy(outputs)
