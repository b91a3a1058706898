"""A compiled function of one time, on all sites of a chain. Here the lanes hold eight sites.

A field has the slot g·E + e for the entry e of the sites, or of the modes, from 8g on. Lanes beyond
the last site hold zero. `spaces/time_lattice.py` defines the modes.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    LANES,
    Slots,
    entry,
    filled,
    if_less,
    load,
    magnitude,
    plus,
    store,
    zeros,
)
from torchmmc.backends.kernels.machine import Machine, execute, give, result
from torchmmc.backends.kernels.placing import into_lanes, out_of_lanes
from torchmmc.data import Array


@functools.lru_cache(8)
def _tables(sites: int) -> tuple[Slots, ...]:
    k = np.arange(-(-sites // LANES) * LANES).reshape(-1, 1, LANES)
    phases = 2 * np.pi * (k * np.arange(sites)[:, None] % sites) / sites
    waves = np.stack([np.cos(phases) + sign * np.sin(phases) for sign in (-1, 1)], 2)
    turns = np.stack([np.sin(np.pi * k / sites), np.cos(np.pi * k / sites), k >= 0], 2)
    used = (k < sites)[:, :, None]
    return tuple((table * used).reshape(-1, LANES) for table in (waves / math.sqrt(sites), turns))


class Grid(NamedTuple):
    """The tables and the memory for one chain's sites. Each thread needs one of its own.

    Attributes:
        waves: for each group and site, the weights of a symmetric part and of an antisymmetric one.
        turns: for each group, sin and cos of πk/sites, and 1 in the lanes that hold a site.
        harmonics: the c₁ and c₂ of K.
        packed, room: a field and two slots for each group, to work in.
    """

    sites: int
    n: int
    traceless: NDArray[np.bool_]
    waves: Slots
    turns: Slots
    harmonics: Array
    packed: Slots
    room: Slots

    @classmethod
    def of(cls, sites: int, n: int, traceless: Any, harmonics: list[float]) -> "Grid":
        groups, flags = -(-sites // LANES), np.array(traceless)
        (waves, turns), both = _tables(sites), np.array([*harmonics, 0.0][:2])
        packed, room = (zeros(groups * each, np.float64) for each in (len(flags) * n * n, 2))
        return cls(sites, n, flags, waves, turns, both, packed, room)

    def field(self) -> Slots:
        return zeros(len(self.packed), np.float64)


@jit
def lane_sum(room: Slots, vector: Any) -> float:
    store(room, 0, vector)
    total = 0.0
    for lane in range(LANES):
        total += room[0, lane]
    return total


@jit
def transform(grid: Grid, given: Slots, out: Slots) -> None:
    """From sites to modes or back, as `modes_of` does. Source and target may be the same."""
    sites, n, waves, room = grid.sites, grid.n, grid.waves, grid.room
    groups, size = len(room) // 2, len(grid.traceless) * n * n
    for first in range(0, size, n * n):
        for i in range(n):
            for j in range(i + 1):
                e, f = first + i * n + j, first + j * n + i
                for g in range(groups):
                    one, other = load(given, g * size + e), load(given, g * size + f)
                    store(room, g, (one + other) * 0.5)
                    store(room, groups + g, (one - other) * 0.5)
                for g in range(groups):
                    even = odd = filled(load(room, 0), 0)
                    for t in range(sites):
                        wave = 2 * (g * sites + t)
                        even = plus(even, load(waves, wave), entry(room, t))
                        odd = plus(odd, load(waves, wave + 1), entry(room, LANES * groups + t))
                    store(out, g * size + e, even + odd)
                    store(out, g * size + f, even - odd)


@jit
def remove_traces(grid: Grid, field: Slots) -> None:
    n = grid.n
    for matrix in range(len(field) // (n * n)):
        if grid.traceless[matrix % len(grid.traceless)]:
            total = filled(load(field, 0), 0)
            for slot in range(matrix * n * n, (matrix + 1) * n * n, n + 1):
                total += load(field, slot)
            for slot in range(matrix * n * n, (matrix + 1) * n * n, n + 1):
                store(field, slot, load(field, slot) - total / n)


@jit(inline=True)
def _run(grid: Grid, machine: Machine, group: int) -> None:
    size = machine.inputs
    for e in range(size):
        give(machine, e, load(grid.packed, group * size + e))
    execute(machine, min(LANES, grid.sites - LANES * group))


@jit
def means(grid: Grid, machine: Machine, modes: Slots, out: Array) -> None:
    """The mean over the sites of each result of the program."""
    transform(grid, modes, grid.packed)
    for k in range(len(out)):
        out[k] = 0
    for g in range(len(grid.room) // 2):
        _run(grid, machine, g)
        for k in range(len(out)):
            own = if_less(0, load(grid.turns, 3 * g + 2), result(machine, k), 0)
            out[k] += lane_sum(grid.room, own) / grid.sites


@jit
def slopes(grid: Grid, machine: Machine, modes: Slots, out: Slots) -> None:
    """The gradient of the mean over the sites, by the modes. NaN counts as zero."""
    transform(grid, modes, grid.packed)
    size = machine.inputs
    for g in range(len(grid.room) // 2):
        _run(grid, machine, g)
        for e in range(size):
            slope = result(machine, e)
            store(out, g * size + e, if_less(-1, magnitude(slope), slope, 0) / grid.sites)
    transform(grid, out, out)
    remove_traces(grid, out)


@jit(called=True)
def all_means(grid: Grid, machine: Machine, modes: Array, field: Slots, out: Array) -> None:
    """Those `means` for each of the chains (chains, sites, entries)."""
    for chain in range(len(modes)):
        into_lanes(modes, chain, 1, field)
        means(grid, machine, field, out[chain])


@jit(called=True)
def all_slopes(grid: Grid, machine: Machine, modes: Array, field: Slots, out: Array) -> None:
    for chain in range(len(modes)):
        into_lanes(modes, chain, 1, field)
        slopes(grid, machine, field, field)
        out_of_lanes(field, (0, 1), out, chain, 1)
