"""Hamiltonian Monte Carlo in kernels: the one driver of the CPU back end.

The driver holds the algorithm. A *layout* says what the eight lanes hold and how the mass acts on
them: eight chains in `flat.py`, or eight sites of one chain in `sites.py`. Positions x and
velocities u = M⁻¹p are in double precision. The force and M⁻¹ may be single.
"""

import math
from typing import Any, NamedTuple

from torchmmc.backends.batch import (
    ACCEPTED,
    CALM,
    COLUMNS,
    END,
    ENERGY,
    ERROR,
    KINETIC,
    PART,
    PROBABILITY,
    Batch,
)
from torchmmc.backends.kernels.addresses import reference
from torchmmc.backends.kernels.jit import by_layout, jit
from torchmmc.backends.kernels.lanes import LANES, Slots, filled, if_less, load, store
from torchmmc.backends.kernels.machine import Machine
from torchmmc.backends.kernels.placing import copy_slots, into_lanes, out_of_lanes
from torchmmc.backends.kernels.random import stream, uniform
from torchmmc.data import Array

# Further rows of `Flow.numbers`: the PART at the end, and the log of a Hastings factor.
END_PART, HASTINGS, ROWS = range(COLUMNS, COLUMNS + 3)
SIZES, STEPS, TAKEN = range(3)  # the slots of `Flow.own`


class Flow(NamedTuple):
    """What one thread needs for trajectories.

    Attributes:
        rounded: as in the `Batch`.
        width: how many chains the lanes hold at a time.
        here, x, u: the chains' coordinates, the proposal, and its velocity.
        own: for each lane, the size and the number of its steps, and whether it has accepted.
        numbers: for each chain, those of the latest proposal.
        states: for each chain, its stream of random numbers.
    """

    force: Machine
    energy: Machine
    drifts: Array
    kicks: Array
    temperature: float
    rounded: bool
    width: int
    here: Slots
    x: Slots
    u: Slots
    own: Slots
    numbers: Array
    states: Slots


@by_layout
def enter(layout: Any, flow: Flow, first: int, chains: int) -> None:
    """Take up what is held fixed for the chains from `first` on."""


@by_layout
def launch(layout: Any, flow: Flow, chains: int) -> None:
    """Set x and draw u at unit temperature. KINETIC gets minus the kinetic energy."""


@by_layout
def advance(layout: Any, flow: Flow, kicked: bool, kick: Any, drift: Any) -> None:
    """Kick by the latest force if there is one, and then drift, for these times in each lane."""


@by_layout
def accelerate(layout: Any, flow: Flow, chains: int) -> None:
    """Compute the force at x."""


@by_layout
def land(layout: Any, flow: Flow, chains: int) -> None:
    """Make x the proposal, add the kinetic energy to KINETIC, and set HASTINGS."""


@by_layout
def evaluate(layout: Any, flow: Flow, chains: int) -> None:
    """Set END and END_PART for x."""


@by_layout
def other_moves(layout: Any) -> int:
    """How many further moves a step may have."""
    return 0


@by_layout
def propose_other(layout: Any, flow: Flow, batch: Batch, move: int, time: int, first: int) -> bool:
    """If the further move of this number is due, set x and HASTINGS, and say so."""
    return False


@by_layout
def conclude(layout: Any, flow: Flow, batch: Batch, move: int, time: int, first: int) -> None:
    """Take note of the verdict on that move."""


@jit
def follow(flow: Flow, layout: Any, chains: int) -> None:
    """Integrate the trajectories. A chain with fewer steps than the others waits for them."""
    drifts, kicks, own = flow.drifts, flow.kicks, flow.own
    sizes, stages = load(own, SIZES), load(own, STEPS) * len(kicks)
    last, kick = 0, filled(sizes, 0)
    for c in range(chains):
        last = max(last, int(own[STEPS, c]) * len(kicks))
    for stage in range(last + 1):
        k = stage % len(kicks)
        closing = drifts[-1] if stage and not k else 0.0
        drift = sizes * (if_less(stage, stages, drifts[k], 0) + if_less(stages, stage, 0, closing))
        advance(layout, flow, stage > 0, kick, drift)
        if stage < last:
            accelerate(layout, flow, chains)
            kick = sizes * if_less(stage, stages, kicks[k], 0)


@jit
def _spread(own: Slots, slot: int, chains: int) -> None:
    """Fill the lanes that have no chain.

    The remaining lanes follow the last chain: they hold its other sites, or nothing.
    """
    for lane in range(chains, LANES):
        own[slot, lane] = own[slot, chains - 1]


@jit
def _begin_step(flow: Flow, batch: Batch, time: int, first: int, chains: int) -> None:
    """Each chain gets the step's random numbers, a jittered step size and a length."""
    jitter, share, factor = batch.jitter
    for c in range(chains):
        flow.states[c] = stream(batch.key, batch.first + time, first + c)
        size = batch.sizes[first + c] * (1 + jitter * (2 * uniform(flow.states, c) - 1))
        flow.own[SIZES, c] = size * (factor if uniform(flow.states, c) < share else 1)
        flow.own[STEPS, c] = batch.lengths[first + c, time]
    _spread(flow.own, SIZES, chains)
    _spread(flow.own, STEPS, chains)


@jit
def _heat(flow: Flow, chains: int) -> None:
    for i in range(len(flow.u)):
        store(flow.u, i, load(flow.u, i) * math.sqrt(flow.temperature))
    for c in range(chains):
        flow.numbers[KINETIC, c] *= flow.temperature


@jit
def _decide(flow: Flow, chains: int) -> None:
    """The accept test, as `metropolis` makes it. The chains that pass move to x."""
    now = flow.numbers
    for c in range(chains):
        now[ERROR, c] = (now[END, c] - now[ENERGY, c] + now[KINETIC, c]) / flow.temperature
        log_ratio = now[HASTINGS, c] - now[ERROR, c]
        sound = math.isfinite(now[END, c]) and not math.isnan(log_ratio)
        now[PROBABILITY, c] = math.exp(min(log_ratio, 0.0)) if sound else 0.0
        now[ACCEPTED, c] = flow.own[TAKEN, c] = uniform(flow.states, c) < now[PROBABILITY, c]
        if now[ACCEPTED, c]:
            now[ENERGY, c], now[PART, c] = now[END, c], now[END_PART, c]
    _spread(flow.own, TAKEN, chains)
    taken = load(flow.own, TAKEN)
    for i in range(len(flow.x)):
        store(flow.here, i, if_less(0, taken, load(flow.x, i), load(flow.here, i)))


@jit
def _record_trajectory(flow: Flow, batch: Batch, time: int, first: int, chains: int) -> None:
    """Write down what became of a trajectory.

    The most refused proposal is kept: no accepted state shows a wall of the program alone.
    """
    for c in range(chains):
        chain, error = first + c, flow.numbers[ERROR, c]
        for column in range(ENERGY):
            batch.records[chain, time, 0, column] = flow.numbers[column, c]
        rank = error if math.isfinite(error) else math.inf
        if len(batch.worst) and abs(flow.numbers[KINETIC, c]) < CALM and rank >= batch.worst[chain]:
            batch.worst[chain] = rank
            out_of_lanes(flow.x, (c, c + 1), batch.refused, first, 1)


@jit(called=True)
def steps(own_flow: Flow, own_layout: Any, rows: tuple[int, int], whole: Batch) -> None:
    """Whole steps of some chains: a trajectory and its test, and then the layout's other moves."""
    flow, layout, batch = reference(own_flow), reference(own_layout), reference(whole)
    now, length = flow.numbers, batch.lengths.shape[1]
    for first in range(rows[0], rows[1], flow.width):
        chains = min(flow.width, rows[1] - first)
        into_lanes(batch.start, first, chains, flow.here)
        for c in range(chains):
            now[ENERGY, c], now[PART, c] = (
                batch.energies[first + c, 0],
                batch.energies[first + c, 1],
            )
        enter(layout, flow, first, chains)

        for time in range(length):
            _begin_step(flow, batch, time, first, chains)
            if batch.untested:
                copy_slots(flow.here, flow.x)
                into_lanes(batch.velocities, first, chains, flow.u)
            else:
                launch(layout, flow, chains)
                if flow.temperature != 1:
                    _heat(flow, chains)
            follow(flow, layout, chains)
            if batch.untested:
                out_of_lanes(flow.x, (0, chains), batch.proposed, first, 1)
                out_of_lanes(flow.u, (0, chains), batch.velocities, first, 1)
                break
            land(layout, flow, chains)
            evaluate(layout, flow, chains)
            _decide(flow, chains)
            _record_trajectory(flow, batch, time, first, chains)
            if time == length - 1:
                out_of_lanes(flow.x, (0, chains), batch.proposed, first, 1)

            for move in range(other_moves(layout)):
                if propose_other(layout, flow, batch, move, time, first):
                    for c in range(chains):
                        now[KINETIC, c] = 0
                    evaluate(layout, flow, chains)
                    _decide(flow, chains)
                    conclude(layout, flow, batch, move, time, first)

            out_of_lanes(flow.here, (0, chains), batch.visited, first * length + time, length)
            for c in range(chains):
                record = batch.records[first + c, time, 0]
                record[ENERGY], record[PART] = now[ENERGY, c], now[PART, c]
