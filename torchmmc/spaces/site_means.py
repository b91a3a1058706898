"""Means over the sites of a function of one time, and their gradients, from the modes."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.compiled import Runner
from torchmmc.backends.kernels import modes as kernels
from torchmmc.backends.kernels.lanes import LANES
from torchmmc.backends.kernels.modes import Grid
from torchmmc.backends.machines import Machines, Task
from torchmmc.backends.system import Function
from torchmmc.spaces.terms import Terms
from torchmmc.spaces.time_lattice import TimeLattice, modes_of

_BATCH_ENTRIES = 2**18  # of the sites that torch takes at once: a formula may need much memory
_MOST_SITES = 256  # beyond, an FFT beats the kernels' plain sums


def at_sites(function: Function, packed: Tensor) -> Tensor:
    """The values (chains, sites, ...) of a function that takes a batch of one time's matrices."""
    most = max(_BATCH_ENTRIES // math.prod(packed.shape[2:]) // LANES, 1) * LANES
    parts = [function(part) for part in packed.flatten(0, 1).split(most)]
    return (parts[0] if len(parts) == 1 else torch.cat(parts)).unflatten(0, packed.shape[:2])


@dataclass(frozen=True)
class Sites:
    """It averages over the sites.

    Each method takes a function of packed matrices, and its program if it has one.
    """

    lattice: TimeLattice
    n: int
    traceless: tuple[bool, ...]

    @property
    def in_lanes(self) -> bool:
        return self.lattice.sites <= _MOST_SITES

    def grid(self) -> Grid:
        return Grid.of(self.lattice.sites, self.n, self.traceless, self.lattice.harmonics(self.n))

    def _run(self, kernel: Any, machines: Machines, modes: Tensor, *shape: int) -> Tensor:
        given, out = modes.flatten(2).contiguous().numpy(), np.empty((len(modes), *shape))
        owners = itertools.count()

        def prepare(rows: slice, lanes: int) -> Task:
            grid, machine = self.grid(), machines.machine(next(owners), lanes)
            return partial(kernel, grid, machine, given[rows], grid.field(), out[rows])

        machines.share_out(prepare, len(modes), 1, self.lattice.sites)
        return torch.from_numpy(out)

    def means(
        self, function: Function, runner: Runner | None, modes: Tensor, width: int = 1
    ) -> Tensor:
        """The function's means over the sites, (chains, width)."""
        if isinstance(runner, Machines) and self.in_lanes:
            return self._run(kernels.all_means, runner, modes, width)
        own = partial(runner, width=width) if runner else function
        return at_sites(own, modes_of(modes)).mean(1).view(-1, width)

    def slopes(self, gradient: Function, runner: Runner | None, modes: Tensor) -> Tensor:
        """The gradient of the mean. It leaves alone the traces that the model lacks."""
        if isinstance(runner, Machines) and self.in_lanes:
            shape = modes.flatten(2).shape[1:]
            return self._run(kernels.all_slopes, runner, modes, *shape).view(modes.shape)
        slopes = modes_of(at_sites(gradient, modes_of(modes)).double())
        return self.remove_traces(slopes.div_(self.lattice.sites))

    def potential(self, terms: Terms, modes: Tensor) -> Tensor:
        """a Σ_t V, compiled where it can be. Only torch may say that there is a wall."""
        compiled = terms.compilation.compiled
        values = self.means(terms.fast_energy, compiled.value if compiled else None, modes)[:, 0]
        if compiled and (walls := ~values.isfinite()).any():
            values[walls] = self.means(terms.fast_energy, None, modes[walls])[:, 0]
        return values

    def potential_gradient(self, terms: Terms, modes: Tensor, precise: bool = False) -> Tensor:
        own = terms.compilation
        if precise:
            return self.slopes(own.precise_gradient, own.precise_slope, modes)
        return self.slopes(terms.fast_gradient, own.compiled.slope if own.compiled else None, modes)

    def remove_traces(self, packed: Tensor) -> Tensor:
        """Remove, in place, the traces that the model lacks."""
        for index in [slice(None)] if all(self.traceless) else np.flatnonzero(self.traceless):
            diagonal = packed[:, :, index].diagonal(dim1=-2, dim2=-1)
            diagonal -= diagonal.mean(-1, keepdim=True)
        return packed
