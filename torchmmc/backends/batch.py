"""The arrays through which the kernels of any device get their steps, and answer."""

from typing import Any, NamedTuple

# The columns of a step's record. The first five are of its trajectory: the verdict, its chance, ΔH,
# the kinetic part of ΔH, and the energy at the end. ENERGY is the one that the step leaves the
# chain at, and PART is a term of it that the space keeps apart.
ACCEPTED, PROBABILITY, ERROR, KINETIC, END, ENERGY, PART, COLUMNS = range(8)
RATE = ERROR  # the record of another move has, in this column, the rate of its inner updates
CALM = 1e4  # a trajectory whose kinetic energy changes by more has diverged


class Batch(NamedTuple):
    """What all threads share. The first axis of each array counts the chains.

    Attributes:
        key, first: they fix the random numbers; the second is the number of the first step.
        jitter: of the step size, and the share and the factor of the cautious ones.
        untested: whether only a trajectory is wanted, from the given `velocities` to new ones.
        rounded: whether the coordinates are kept in single precision.
        lengths: (chains, time), the integrator's steps in each trajectory.
        start, energies: the coordinates (chains, sites, entries), and their ENERGY and PART.
        visited, angles: the coordinates (chains · time, ...) and the angles after each step.
        records: (chains, time, moves, COLUMNS).
        proposed: the end of the last trajectory.
        refused, worst: the proposal that the energy alone spoke most against, and its ΔH.
    """

    key: int
    first: int
    jitter: tuple[float, float, float]
    untested: bool
    rounded: bool
    sizes: Any
    lengths: Any
    start: Any
    velocities: Any
    energies: Any
    visited: Any
    angles: Any
    records: Any
    proposed: Any
    refused: Any
    worst: Any
