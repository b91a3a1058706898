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


class Images(NamedTuple):
    """A group of symmetries, of which a random element is tried in every `interval`-th step.

    Attributes:
        elements: (G, M + 1). For each matrix, the signed number from 1 of the one that it becomes;
            and last, −1 if all are transposed.
    """

    elements: NDArray[np.int64]
    interval: int


@jit
def into_lanes(given: Array, lane: int, slots: Slots) -> None:
    sites, entries = given.shape
    for k in range(sites):
        own, column = given[k], slots[k // LANES * entries :, lane + k % LANES]
        for e in range(entries):
            column[e] = own[e]


@jit
def out_of_lanes(slots: Slots, lane: int, out: Array) -> None:
    sites, entries = out.shape
    for k in range(sites):
        own, column = out[k], slots[k // LANES * entries :, lane + k % LANES]
        for e in range(entries):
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
