"""Lanczos's iteration and the force for the A of `targets/time_operator.py`, a chain at a time.

As in `modes.py`, the lanes hold eight sites or modes. A complex entry takes two slots.
"""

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
    load,
    minus,
    plus,
    store,
    zeros_each,
)
from torchmmc.backends.kernels.machine import Machine, execute, give, result
from torchmmc.backends.kernels.modes import lane_sum
from torchmmc.backends.kernels.placing import into_lanes, out_of_lanes
from torchmmc.data import Array


class Dirac(NamedTuple):
    """The operator of one chain, and the memory to apply it. Each thread needs one of its own.

    Attributes:
        image, adjoint, slope: the machines of `SiteOperator`.
        forth, back: the matrices from modes to sites, and from sites to modes times the spacing.
        free: for each pair of colours, the factor of K for each half of ψ, and last W.
    """

    image: Machine
    adjoint: Machine
    slope: Machine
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

    @classmethod
    def of(
        cls,
        machines: list[Machine],
        matrices: list[NDArray[np.complex128]],
        halves: int,
        sizes: list[int],
    ) -> "Dirac":
        """`sizes` are the numbers of entries at one site: of x, of `free` and of a vector."""
        sites, groups = len(matrices[0]), -(-len(matrices[0]) // LANES)
        padded = np.pad(matrices, [(0, 0), (0, -sites % LANES), (0, 0)])
        parts = np.stack([padded.real, padded.imag], 3).reshape(2, groups, LANES, -1)
        tables = np.ascontiguousarray(parts.swapaxes(2, 3)).reshape(2, -1, LANES)
        fields = zeros_each(np.float64, *(groups * size for size in sizes[:2] * 2 + sizes[2:] * 5))
        return cls._make([*machines, sites, halves, *tables, *fields])


class Iteration(NamedTuple):
    """What is asked for, and what is found. The arrays have a row for each chain.

    Attributes:
        b: (chains, sites, entries), of length one.
        basis: (chains · most, sites, entries), or empty.
        tridiagonal: (chains, 2, most).
    """

    tolerance: float
    shift: float
    b: Any
    basis: Any
    tridiagonal: Array
    iterations: NDArray[np.int64]
    residuals: Array


class Force(NamedTuple):
    """The terms of a force, with their `solutions` (chains · terms, sites, entries)."""

    shifts: Array
    residues: Array
    phi: Array
    solutions: Array
    by_x: Array
    by_free: Array


@jit
def _give(machine: Machine, first: int, field: Slots, group: int, size: int) -> None:
    for e in range(size):
        give(machine, first + e, load(field, group * size + e))


@jit
def _transform(waves: Slots, sites: int, given: Slots, out: Slots) -> None:
    groups = (sites + LANES - 1) // LANES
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
def _times(own: Dirac, adjoint: bool, psi: Slots, out: Slots) -> None:
    """Mψ, or M†ψ."""
    groups, machine = (own.sites + LANES - 1) // LANES, own.adjoint if adjoint else own.image
    entries, size, free = len(own.x) // groups, len(psi) // groups, len(own.free) // groups
    _transform(own.forth, own.sites, psi, own.at_sites)
    for g in range(groups):
        _give(machine, 0, own.x, g, entries)
        _give(machine, entries, own.at_sites, g, size)
        execute(machine, min(LANES, own.sites - LANES * g))
        for e in range(size):
            store(own.at_sites, g * size + e, result(machine, e))
    _transform(own.back, own.sites, own.at_sites, out)

    half, width = size // own.halves, 2 * free // (2 * own.halves + 1)
    for g in range(groups):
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
def _scaled(own: Dirac, psi: Slots, out: Slots) -> None:
    """Wψ."""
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
def _less(room: Slots, target: Slots, factor: float, other: Slots, onto: Slots) -> float:
    """Take a multiple of another vector off the target, and give its product with a third."""
    total = filled(load(target, 0), 0)
    for e in range(len(target)):
        store(target, e, minus(load(target, e), load(other, e), factor))
        total = plus(total, load(target, e), load(onto, e))
    return float(lane_sum(room, total))


@jit(called=True)
def iterate(own: Dirac, x: Array, free: Array, asked: Iteration, first: int, last: int) -> None:
    """Make the iterations of these chains, as `krylov.iterate` does."""
    most, before, now, after = asked.tridiagonal.shape[2], own.before, own.now, own.after
    for chain in range(first, last):
        into_lanes(x, chain, 1, own.x)
        into_lanes(free, chain, 1, own.free)
        into_lanes(asked.b, chain, 1, now)
        into_lanes(asked.b, chain, 1, before)
        beta, pivot, residual, count = 0.0, math.inf, 1.0, 0
        while count < most and asked.tolerance < residual < math.inf:
            if len(asked.basis):
                out_of_lanes(now, (0, 1), asked.basis, chain * most + count, 1)
            _scaled(own, now, after)
            _times(own, False, after, own.middle)
            _times(own, True, own.middle, after)
            _scaled(own, after, after)
            alpha = _less(own.middle, after, beta, before, now)
            pivot = alpha + asked.shift - beta**2 / pivot
            beta = math.sqrt(_less(own.middle, after, alpha, now, after))
            for e in range(len(now)):
                store(before, e, load(now, e))
                store(now, e, load(after, e) * (1 / beta))
            asked.tridiagonal[chain, 0, count], asked.tridiagonal[chain, 1, count] = alpha, beta
            residual, count = residual * beta / pivot, count + 1
        asked.iterations[chain], asked.residuals[chain] = count, residual


@jit
def _add_to_free_parts(own: Dirac, factor: float, shift: float) -> None:
    """One term's gradient by `free`. The vectors are φ `before`, χ `now`, Wχ `after`, and MWχ."""
    groups, out = (own.sites + LANES - 1) // LANES, own.by_free
    size, free = len(own.now) // groups, len(out) // groups
    half, pairs = size // own.halves, free // (2 * own.halves + 1)
    for g in range(groups):
        for e in range(0, size, 2):
            h, k, here = e // half, e // 2 % pairs, g * size + e
            there, slot = here + (own.halves - 1 - 2 * h) * half, g * free + 2 * (h * pairs + k)
            p, q = factor * load(own.middle, here), factor * load(own.middle, here + 1)
            a, b = load(own.after, there), load(own.after, there + 1)
            store(out, slot, plus(plus(load(out, slot), p, a), q, b))
            store(out, slot + 1, minus(plus(load(out, slot + 1), q, a), p, b))
            slot = (g + 1) * free - pairs + k
            for part in range(here, here + 2):
                chi = load(own.now, part)
                rest = minus(load(own.before, part), chi, shift)
                store(out, slot, plus(load(out, slot), factor * rest, chi))


@jit(called=True)
def slopes(own: Dirac, x: Array, free: Array, asked: Force, first: int, last: int) -> None:
    """The gradients of these chains, as `TimeOperator.slopes` has them."""
    groups, machine, terms = (own.sites + LANES - 1) // LANES, own.slope, len(asked.shifts)
    entries, size = len(own.x) // groups, len(own.now) // groups
    for chain in range(first, last):
        into_lanes(x, chain, 1, own.x)
        into_lanes(free, chain, 1, own.free)
        into_lanes(asked.phi, chain, 1, own.before)
        for total in (own.by_x, own.by_free):
            for e in range(len(total)):
                store(total, e, filled(load(total, e), 0))
        for k in range(terms):
            factor = -2 * asked.residues[k]
            into_lanes(asked.solutions, chain * terms + k, 1, own.now)
            _scaled(own, own.now, own.after)
            _times(own, False, own.after, own.middle)
            _add_to_free_parts(own, factor, asked.shifts[k])
            _transform(own.forth, own.sites, own.middle, own.at_sites)
            _transform(own.forth, own.sites, own.after, own.middle)
            for g in range(groups):
                _give(machine, 0, own.x, g, entries)
                _give(machine, entries, own.at_sites, g, size)
                _give(machine, entries + size, own.middle, g, size)
                execute(machine, min(LANES, own.sites - LANES * g))
                for e in range(entries):
                    slot = g * entries + e
                    store(own.by_x, slot, plus(load(own.by_x, slot), result(machine, e), factor))
        out_of_lanes(own.by_x, (0, 1), asked.by_x, chain, 1)
        out_of_lanes(own.by_free, (0, 1), asked.by_free, chain, 1)
