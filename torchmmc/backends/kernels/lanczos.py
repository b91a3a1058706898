"""Lanczos's iteration for A = W M†M W, plus 1 at a point, and the force of pseudofermions.

Each chain stops at its own residual. One that shares the lanes with slower ones then only idles.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmmc.backends.kernels.addresses import reference
from torchmmc.backends.kernels.dirac import NUMBERS, Dirac, add_slopes, scaled, times
from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import Slots, filled, if_less, load, minus, plus, root, store
from torchmmc.backends.kernels.modes import lane_sum
from torchmmc.backends.kernels.placing import into_lanes, out_of_lanes
from torchmmc.data import Array

_ALPHA, _BETA, _RESIDUAL, _GOING = range(1, NUMBERS)  # the first slot is scratch


class Iteration(NamedTuple):
    """What is asked for, and what is found. The arrays have a row for each chain.

    Attributes:
        shift: the residual is that of (A + shift) x = b.
        b: (chains, sites, entries), of length one.
        basis: (most · chains, sites, entries), or empty.
        tridiagonal: (chains, 2, most).
    """

    tolerance: float
    shift: float
    b: Any
    basis: Any
    tridiagonal: Array
    iterations: NDArray[np.int64]
    residuals: Array


class Operands(NamedTuple):
    """What A is made of, as in `Dirac`, for each chain."""

    x: Array
    free: Array


class Force(NamedTuple):
    """The terms r φ†(A + s)⁻¹φ of an action, and the gradients of their sum."""

    shifts: Array
    residues: Array
    by_x: Array
    by_free: Array


@jit
def _clear(slots: Slots) -> None:
    for e in range(len(slots)):
        store(slots, e, filled(load(slots, e), 0))


@jit
def _less(own: Dirac, factor: Any, other: Slots, onto: Slots) -> Any:
    """Take a multiple of another vector off the one `after`, and give its product with a third."""
    total = filled(factor, 0)
    for e in range(len(other)):
        store(own.after, e, minus(load(own.after, e), load(other, e), factor))
        total = plus(total, load(own.after, e), load(onto, e))
    return filled(total, lane_sum(own.numbers, total)) if own.in_time else total


@jit
def _improve(own: Dirac, k: int, diagonal: Any, before: Any, beta: Any) -> None:
    """The step of conjugate gradients for shift k, as a factorisation of the tridiagonal matrix."""
    numbers, slot, first = own.numbers, NUMBERS + 2 * k, k * len(own.now)
    inverse = 1 / minus(diagonal, before * before, load(numbers, slot))
    share, going = load(numbers, slot + 1), load(numbers, _GOING)
    for e in range(len(own.now)):
        direction = minus(load(own.now, e), before, load(own.directions, first + e)) * inverse
        old = load(own.solutions, first + e)
        store(own.directions, first + e, direction)
        store(own.solutions, first + e, if_less(0, going, plus(old, share, direction), old))
    store(numbers, slot, inverse)
    store(numbers, slot + 1, -1.0 * share * beta * inverse)


@jit
def _solve(own: Dirac, given: Operands, asked: Iteration, shifts: Array, rows: Any) -> None:
    """Iterate a group of chains, and solve for these `shifts` on the way."""
    (first, chains), numbers, now = rows, own.numbers, own.now
    into_lanes(given.x, first, chains, own.x)
    into_lanes(given.free, first, chains, own.free)
    into_lanes(asked.b, first, chains, now)
    for slots in (own.directions, own.solutions):
        _clear(slots[: len(shifts) * len(now)])
    _clear(own.before)
    _clear(numbers)
    floor, beta = 0.0 if own.in_time else 1.0, load(numbers, _BETA)
    pivot, residual = beta + math.inf, beta + 1
    store(numbers, _GOING, residual)
    for k in range(len(shifts)):
        store(numbers, NUMBERS + 2 * k + 1, residual)

    for count in range(asked.tridiagonal.shape[2]):
        if len(asked.basis):
            out_of_lanes(now, (0, chains), asked.basis, count * len(asked.b) + first, 1)
        scaled(own, now, own.after)
        times(own, False, own.after, own.middle)
        times(own, True, own.middle, own.after)
        scaled(own, own.after, own.after)
        before, alpha = beta, _less(own, beta, own.before, now)
        beta = root(_less(own, alpha, now, own.after))
        for k in range(len(shifts)):
            _improve(own, k, alpha + floor + shifts[k], before, beta)
        inverse = 1 / beta
        for e in range(len(now)):
            store(own.before, e, load(now, e))
            store(now, e, load(own.after, e) * inverse)
        pivot = alpha + floor + asked.shift - before * before / pivot
        residual = residual * beta / pivot
        store(numbers, _ALPHA, alpha + floor)
        store(numbers, _BETA, beta)
        store(numbers, _RESIDUAL, residual)
        if not _note(numbers, asked, count, rows):
            return


@jit
def _note(numbers: Slots, asked: Iteration, count: int, rows: Any) -> bool:
    """Write down an iteration of the chains that are still going, and say if any goes on."""
    (first, chains), going = rows, False
    for c in range(chains):
        if numbers[_GOING, c]:
            asked.tridiagonal[first + c, 0, count] = numbers[_ALPHA, c]
            asked.tridiagonal[first + c, 1, count] = numbers[_BETA, c]
            asked.iterations[first + c] = count + 1
            asked.residuals[first + c] = residual = numbers[_RESIDUAL, c]
            numbers[_GOING, c] = asked.tolerance < residual < math.inf
            going |= numbers[_GOING, c] > 0
    return going


@jit(called=True)
def iterate(whole: Dirac, given: Operands, asked: Iteration, force: Force, rows: Any) -> None:
    """Do for these chains what `krylov.iterate` does. If the `force` has terms, compute it too."""
    own = reference(whole)
    width, size = 1 if own.in_time else own.sites, len(own.now)
    for first in range(rows[0], rows[1], width):
        chains = min(width, rows[1] - first)
        _solve(own, given, asked, force.shifts, (first, chains))
        if len(force.shifts):
            into_lanes(asked.b, first, chains, own.before)
            _clear(own.by_x)
            _clear(own.by_free)
            for k in range(len(force.shifts)):
                chi = own.solutions[k * size : (k + 1) * size]
                add_slopes(own, chi, force.residues[k], force.shifts[k])
            out_of_lanes(own.by_x, (0, chains), force.by_x, first, 1)
            out_of_lanes(own.by_free, (0, chains), force.by_free, first, 1)
