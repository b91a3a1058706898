"""Random numbers for the kernels. Each chain has a stream of its own in each step.

So a draw depends neither on how chains are shared out nor on how many steps a call makes. The
generator is SplitMix64 of Steele, Lea and Flood; normals come from Marsaglia and Tsang's ziggurat.
"""

import math

import numpy as np

from torchmmc.backends.kernels.jit import jit
from torchmmc.backends.kernels.lanes import Slots
from torchmmc.data import Array

State = np.uint64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LAYERS, _TAIL = 256, 3.6541528853610088  # the tail begins where all layers have one area


def _edges() -> Array:
    """The right end of each layer. The lowest is as wide as would hold the tail too."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    while len(edges) < _LAYERS:
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGES = _edges()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


@jit(inline=True)
def _mixed(z: State) -> State:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@jit(called=True)
def stream(key: int, step: int, chain: int) -> State:
    own = _mixed(np.uint64(key) + np.uint64(step) * _GOLDEN)
    return np.uint64(_mixed(own ^ _mixed(np.uint64(chain + 2) * _GOLDEN)))


@jit(inline=True)
def uniform(states: Slots, chain: int) -> float:
    """The next uniform number of a stream, in (0, 1)."""
    states[chain] += _GOLDEN
    return float((np.int64(_mixed(states[chain]) >> np.uint64(12)) + 0.5) * 2.0**-52)


@jit(inline=True)
def _tried(states: Slots, chain: int) -> tuple[State, float]:
    """A layer of the ziggurat, and a point in it."""
    states[chain] += _GOLDEN
    bits = _mixed(states[chain])
    layer = bits & np.uint64(_LAYERS - 1)
    return layer, ((np.int64(bits) >> 12) + 0.5) * 2.0**-51 * _EDGES[layer]


@jit
def _outside_the_core(states: Slots, chain: int, layer: State, z: float) -> float:
    """The ziggurat's rare case. It tries again if the point lies above the density."""
    while abs(z) >= _EDGES[layer + np.uint64(1)]:
        while layer == 0:
            beyond = -math.log(uniform(states, chain)) / _TAIL
            if -2 * math.log(uniform(states, chain)) > beyond * beyond:
                return math.copysign(_TAIL + beyond, z)
        low, high = _HEIGHTS[layer], _HEIGHTS[layer + np.uint64(1)]
        if low + uniform(states, chain) * (high - low) < math.exp(-z * z / 2):
            break
        layer, z = _tried(states, chain)
    return z


@jit(called=True)
def fill_normal(states: Slots, chains: int, out: Slots, count: int) -> None:
    """Fill the first slots with normals, each of the first lanes from its own stream."""
    for slot in range(np.uint64(count)):
        for chain in range(np.uint64(chains)):
            layer, z = _tried(states, chain)
            if abs(z) >= _EDGES[layer + np.uint64(1)]:
                z = _outside_the_core(states, chain, layer, z)
            out[slot, chain] = z
