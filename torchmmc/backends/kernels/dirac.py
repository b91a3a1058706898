"""The operator M of fermions in lanes, and the gradient of one term of their action.

On a thermal circle it is that of `targets/time_operator.py`, and the lanes hold eight sites or
modes of one chain, as in `modes.py`. At a point they hold several chains. A complex entry takes two
slots.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    LANES,
    Slots,
    entry,
    filled,
    load,
    minus,
    plus,
    store,
    zeros,
    zeros_each,
)
from torchmmc.backends.kernels.machine import Machine, execute, give, result
from torchmmc.backends.kernels.placing import copy_slots

MOST_POLES = 10  # of a rational function; beyond, double precision no longer finds them
NUMBERS = 5  # the slots of `Dirac.numbers` before those of the poles


class Dirac(NamedTuple):
    """The operator, and the memory to apply and to invert it. Each thread needs one of its own.

    Attributes:
        image, adjoint, slope: the machines of `SiteOperator`.
        sites: those of a circle, or at a point the lanes of the machines.
        forth, back: the matrices from modes to sites, and from sites to modes times the spacing.
        free: for each pair of colours, the factor of K for each half of ψ, and last W. At a
            point it has only W, which is one number.
        numbers, directions, solutions: as `lanczos.py` uses them.
    """

    image: Machine
    adjoint: Machine
    slope: Machine
    in_time: bool
    sites: int
    halves: int
    forth: Slots
    back: Slots
    x: Slots
    free: Slots
    by_x: Slots
    by_free: Slots
    at_sites: Slots
    middle: Slots
    before: Slots
    now: Slots
    after: Slots
    numbers: Slots
    directions: Slots
    solutions: Slots

    @classmethod
    def of(
        cls, machines: list[Machine], waves: NDArray[np.complex128], halves: int, sizes: list[int]
    ) -> "Dirac":
        """`sizes` are the numbers of entries at one site: of x, of `free` and of a vector.

        `waves` (2, sites, sites) are `forth` and `back`. At a point there are no sites.
        """
        sites = waves.shape[1] or machines[0].lanes
        groups, padded = -(-sites // LANES), np.pad(waves, [(0, 0), (0, -sites % LANES), (0, 0)])
        parts = np.stack([padded.real, padded.imag], 3).reshape(2, groups, -1, 2 * sites)
        tables = [np.ascontiguousarray(own.swapaxes(1, 2)).reshape(-1, LANES) for own in parts]
        counts = [groups * size for size in sizes[:2] * 2 + sizes[2:] * 5]
        fields = zeros_each(np.float64, *counts, NUMBERS + 2 * MOST_POLES)
        fields += [zeros(MOST_POLES * counts[-1], np.float64, first=0) for _ in range(2)]
        return cls._make([*machines, bool(waves.size), sites, halves, *tables, *fields])


@jit
def _give(machine: Machine, first: int, field: Slots, group: int, size: int) -> None:
    for e in range(size):
        give(machine, first + e, load(field, group * size + e))


@jit
def _transform(own: Dirac, waves: Slots, given: Slots, out: Slots) -> None:
    if not own.in_time:
        copy_slots(given, out)
        return
    sites, groups = own.sites, (own.sites + LANES - 1) // LANES
    size = len(given) // groups
    for g in range(groups):
        for e in range(0, size, 2):
            rr = ii = ri = ir = filled(load(waves, 0), 0)
            for t in range(sites):
                place, wave = ((t >> 3) * size + e) * LANES + (t & 7), 2 * (g * sites + t)
                real, imaginary = entry(given, place), entry(given, place + LANES)
                cosine, sine = load(waves, wave), load(waves, wave + 1)
                rr, ii = plus(rr, cosine, real), plus(ii, sine, imaginary)
                ri, ir = plus(ri, cosine, imaginary), plus(ir, sine, real)
            store(out, g * size + e, rr - ii)
            store(out, g * size + e + 1, ri + ir)


@jit
def times(own: Dirac, adjoint: bool, psi: Slots, out: Slots) -> None:
    """Mψ, or M†ψ."""
    groups, machine = (own.sites + LANES - 1) // LANES, own.adjoint if adjoint else own.image
    entries, size, free = len(own.x) // groups, len(psi) // groups, len(own.free) // groups
    _transform(own, own.forth, psi, own.at_sites)
    for g in range(groups):
        _give(machine, 0, own.x, g, entries)
        _give(machine, entries, own.at_sites, g, size)
        execute(machine, min(LANES, own.sites - LANES * g))
        for e in range(size):
            store(own.at_sites, g * size + e, result(machine, e))
    _transform(own, own.back, own.at_sites, out)

    half, width = size // own.halves, 2 * free // (2 * own.halves + 1)
    for g in range(groups if own.in_time else 0):
        for h in range(own.halves):
            other = own.halves - 1 - h
            factors = g * free + (other if adjoint else h) * width
            for first in range(0, half, width):
                here, there = g * size + h * half + first, g * size + other * half + first
                for e in range(0, width, 2):
                    p, q = load(own.free, factors + e), load(own.free, factors + e + 1)
                    q = q * (-1.0 if adjoint else 1.0)
                    a, b = load(psi, there + e), load(psi, there + e + 1)
                    store(out, here + e, minus(plus(load(out, here + e), p, a), q, b))
                    store(out, here + e + 1, plus(plus(load(out, here + e + 1), p, b), q, a))


@jit
def scaled(own: Dirac, psi: Slots, out: Slots) -> None:
    """Wψ."""
    if not own.in_time:
        for e in range(len(psi)):
            store(out, e, load(own.free, 0) * load(psi, e))
        return
    groups = (own.sites + LANES - 1) // LANES
    size, free = len(psi) // groups, len(own.free) // groups
    pairs = free // (2 * own.halves + 1)
    for g in range(groups):
        for first in range(g * size, (g + 1) * size, 2 * pairs):
            for k in range(pairs):
                scale, e = load(own.free, (g + 1) * free - pairs + k), first + 2 * k
                store(out, e, scale * load(psi, e))
                store(out, e + 1, scale * load(psi, e + 1))


@jit
def _add_to_free_parts(own: Dirac, chi: Slots, factor: float, shift: float) -> None:
    """One term's gradient by `free`. The vectors are φ `before`, Wχ `after`, and MWχ."""
    groups, out = (own.sites + LANES - 1) // LANES, own.by_free
    size, free = len(chi) // groups, len(out) // groups
    half, pairs = size // own.halves, free // (2 * own.halves + 1)
    for g in range(groups):
        for h in range(own.halves):
            for first in range(g * size + h * half, g * size + (h + 1) * half, 2 * pairs):
                for k in range(pairs):
                    here, slot = first + 2 * k, g * free + 2 * (h * pairs + k)
                    there = here + (own.halves - 1 - 2 * h) * half
                    p, q = factor * load(own.middle, here), factor * load(own.middle, here + 1)
                    a, b = load(own.after, there), load(own.after, there + 1)
                    store(out, slot, plus(plus(load(out, slot), p, a), q, b))
                    store(out, slot + 1, minus(plus(load(out, slot + 1), q, a), p, b))
                    slot = (g + 1) * free - pairs + k
                    for part in range(here, here + 2):
                        rest = minus(load(own.before, part), load(chi, part), shift)
                        store(out, slot, plus(load(out, slot), factor * rest, load(chi, part)))


@jit
def add_slopes(own: Dirac, chi: Slots, residue: float, shift: float) -> None:
    """Add the gradient of r φ†(A + s)⁻¹φ, from φ `before` and its solution χ."""
    groups, machine = (own.sites + LANES - 1) // LANES, own.slope
    entries, size, factor = len(own.x) // groups, len(chi) // groups, -2 * residue
    scaled(own, chi, own.after)
    times(own, False, own.after, own.middle)
    if own.in_time:
        _add_to_free_parts(own, chi, factor, shift)
    _transform(own, own.forth, own.middle, own.at_sites)
    _transform(own, own.forth, own.after, own.middle)
    for g in range(groups):
        _give(machine, 0, own.x, g, entries)
        _give(machine, entries, own.at_sites, g, size)
        _give(machine, entries + size, own.middle, g, size)
        execute(machine, min(LANES, own.sites - LANES * g))
        for e in range(entries):
            slot = g * entries + e
            store(own.by_x, slot, plus(load(own.by_x, slot), result(machine, e), factor))
