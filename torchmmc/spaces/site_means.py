"""Means over the sites of a function of one time, and their gradients, from the modes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.compiled import Compiled
from torchmmc.backends.kernels import modes as jit_modes
from torchmmc.backends.kernels.jit import one_blas_thread
from torchmmc.backends.kernels.lanes import LANES
from torchmmc.backends.kernels.modes import Grid
from torchmmc.compiler.program import Program
from torchmmc.spaces.time_lattice import TimeLattice, modes_of
from torchmmc.threads import shared_out

Function = Callable[[Tensor], Tensor]

_BATCH_ENTRIES = 2**18  # of the sites that torch takes at once: a formula may need much memory
_MOST_SITES = 256  # beyond, an FFT beats the kernels' plain sums


def at_sites(function: Function, packed: Tensor) -> Tensor:
    """(chains, sites, ...) of a function that takes a batch of one time's matrices."""
    most = max(_BATCH_ENTRIES // math.prod(packed.shape[2:]) // LANES, 1) * LANES
    parts = [function(part) for part in packed.flatten(0, 1).split(most)]
    return (parts[0] if len(parts) == 1 else torch.cat(parts)).unflatten(0, packed.shape[:2])


@dataclass(frozen=True)
class Sites:
    """Each method takes a function of packed matrices, and its program if it has one."""

    lattice: TimeLattice
    n: int
    traceless: tuple[bool, ...]

    @property
    def in_lanes(self) -> bool:
        return self.lattice.sites <= _MOST_SITES

    def grid(self) -> Grid:
        return Grid.of(self.lattice.sites, self.n, self.traceless, self.lattice.harmonics(self.n))

    def shared_out(
        self,
        work: Callable[[slice], None],
        chains: int,
        seconds: float,
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        """`seconds` is about what eight sites of one chain take."""

        def part(rows: slice) -> None:
            with one_blas_thread():
                work(rows)

        with one_blas_thread():
            shared_out(part, chains, seconds * math.ceil(self.lattice.sites / LANES), meanwhile)

    def _run(self, kernel: Any, program: Program, modes: Tensor, shape: tuple[int, ...]) -> Tensor:
        given, out = modes.flatten(2).contiguous().numpy(), np.empty((len(modes), *shape))

        def work(rows: slice) -> None:
            grid = self.grid()
            kernel(grid, Compiled.machine(program, LANES), given[rows], grid.field(), out[rows])

        self.shared_out(work, len(modes), 4e-9 * len(program.weights))
        return torch.from_numpy(out)

    def means(
        self, function: Function, program: Program | None, modes: Tensor, width: int = 1
    ) -> Tensor:
        """(chains, width)."""
        if program and self.in_lanes:
            return self._run(jit_modes.all_means, program, modes, (width,))
        return at_sites(function, modes_of(modes)).mean(1).view(-1, width)

    def slopes(self, gradient: Function, program: Program | None, modes: Tensor) -> Tensor:
        """The gradient of the mean. It leaves alone the traces that the model lacks."""
        if program and self.in_lanes:
            shape = modes.flatten(2).shape[1:]
            return self._run(jit_modes.all_slopes, program, modes, shape).view(modes.shape)
        slopes = modes_of(at_sites(gradient, modes_of(modes)).double())
        return self.remove_traces(slopes.div_(self.lattice.sites))

    def remove_traces(self, packed: Tensor) -> Tensor:
        """In place."""
        for index in [slice(None)] if all(self.traceless) else np.flatnonzero(self.traceless):
            diagonal = packed[:, :, index].diagonal(dim1=-2, dim2=-1)
            diagonal -= diagonal.mean(-1, keepdim=True)
        return packed
