"""Where the coordinates of a chain lie in the lanes, and their images under a symmetry.

A chain's coordinates are an array (sites, entries), with one site unless it has a time. Its first
site lies in a given lane, and further ones in the next lanes. Each eight fill a group of slots.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import LANES, Slots, load, store
from torchmmc.data import Array

_BLOCK = 128  # slots, which stay in the first cache while each lane has its turn


class Images(NamedTuple):
    """A group of symmetries, of which a random element is tried in every `interval`-th step.

    Attributes:
        elements: the `numbers` of an `ImageTable`.
    """

    elements: NDArray[np.int64]
    interval: int


@jit
def into_lanes(given: Array, first: int, chains: int, slots: Slots) -> None:
    """Take so many of the chains (chains, sites, entries), from `first` on."""
    _, sites, entries = given.shape
    for low in range(0, entries, _BLOCK):
        for c in range(chains):
            for k in range(sites):
                own, column = given[first + c, k], slots[k // LANES * entries :, c + k % LANES]
                for e in range(np.uint64(low), np.uint64(min(low + _BLOCK, entries))):
                    column[e] = own[e]


@jit
def out_of_lanes(slots: Slots, lanes: tuple[int, int], out: Array, first: int, step: int) -> None:
    """Put the chains of a range of lanes into `out`: that of lane c at `first` + c · `step`."""
    _, sites, entries = out.shape
    for low in range(0, entries, _BLOCK):
        for c in range(lanes[0], lanes[1]):
            for k in range(sites):
                own = out[first + c * step, k]
                column = slots[k // LANES * entries :, c + k % LANES]
                for e in range(np.uint64(low), np.uint64(min(low + _BLOCK, entries))):
                    own[e] = column[e]


@jit
def copy_slots(source: Slots, target: Slots) -> None:
    for slot in range(len(source)):
        store(target, slot, load(source, slot))


@jit
def is_due(images: Images, number: int) -> bool:
    return len(images.elements) > 1 and number % images.interval == 0


@jit
def random_image(
    images: Images, chance: float, shape: tuple[int, int], lane: int, given: Slots, out: Slots
) -> None:
    """Map one chain of this `shape` by a random symmetry.

    A transposition reverses time too, which the action needs.
    """
    element = images.elements[int(chance * len(images.elements))]
    (sites, entries), count, transposes = shape, len(element) - 1, element[-1] < 0
    n = round(math.sqrt(entries // count))
    for k in range(sites):
        t = (sites - k) % sites if transposes else k
        source = given[t // LANES * entries :, lane + t % LANES]
        target = out[k // LANES * entries :, lane + k % LANES]
        for matrix in range(count):
            other, sign = (abs(element[matrix]) - 1) * n * n, 1 if element[matrix] > 0 else -1
            for i in range(n):
                for j in range(n):
                    y = source[other + (j * n + i if transposes else i * n + j)]
                    target[(matrix * n + i) * n + j] = sign * y
