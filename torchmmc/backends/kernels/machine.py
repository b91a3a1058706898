"""The machine that runs a `Program` on up to eight chains. It is the same for all actions."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmmc.backends.kernels.addresses import call
from torchmmc.backends.kernels.instructions import KERNEL
from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import (
    load_from,
    store_from,
    widened,
)
from torchmmc.data import Array


class Machine(NamedTuple):
    """A program with the memory that it runs in.

    Attributes:
        lines: those of the program, with what `instructions.py` adds.
        singles, doubles: the memory in either precision, of which `single` names the one in use.
        lanes: of a slot of that memory.
    """

    lines: NDArray[np.int64]
    singles: NDArray[np.float32]
    doubles: Array
    single: bool
    lanes: int
    inputs: int
    output: int


@jit(inline=True)
def give(machine: Machine, index: int, value: Any) -> None:
    """Set an input. Lanes that the machine lacks spill into the next, so give them in order."""
    if machine.single:
        store_from(machine.singles, (1 + index) * machine.lanes, value)
    else:
        store_from(machine.doubles, (1 + index) * machine.lanes, value)


@jit(inline=True)
def result(machine: Machine, index: int) -> Any:
    """One of the program's results, in double precision."""
    if machine.single:
        return widened(load_from(machine.singles, (machine.output + index) * machine.lanes))
    return load_from(machine.doubles, (machine.output + index) * machine.lanes)


@jit(inline=True)
def execute(machine: Machine, chains: int) -> None:
    """Run the program once. Only the first `chains` lanes count."""
    lines = machine.lines
    for k in range(len(lines)):
        call(lines[k, KERNEL], lines[k].ctypes.data, machine.doubles.ctypes.data, chains)


@jit(called=True)
def on_rows(machine: Machine, inputs: Array, outputs: Array) -> None:
    """Run the program on each row of `inputs`, which gives one row of `outputs`."""
    for first in range(0, len(inputs), machine.lanes):
        chains = min(machine.lanes, len(inputs) - first)
        for c in range(machine.lanes):
            own, place = inputs[first + min(c, chains - 1)], machine.lanes + c
            for i in range(len(own)):
                if machine.single:
                    machine.singles[place + i * machine.lanes] = own[i]
                else:
                    machine.doubles[place + i * machine.lanes] = own[i]
        execute(machine, chains)
        for c in range(chains):
            own, place = outputs[first + c], machine.output * machine.lanes + c
            for i in range(len(own)):
                k = place + i * machine.lanes
                own[i] = machine.singles[k] if machine.single else machine.doubles[k]
