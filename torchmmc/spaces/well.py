"""The region that stands for a metastable model, as plain data. `vacua/barriers.py` finds it."""

import math
from dataclasses import dataclass

from torchmmc.data import Array
from torchmmc.saving import stored


@dataclass(frozen=True)
class Well:
    """The largest eigenvalue of each Σ_a n_a X_a is below a wall, and so is Σ_a tr (X_a − c_a)².

    Attributes:
        directions, centre: the n (D, M), and c (M,).
        edges, walls: (D,), that eigenvalue in the vacua, and at the top of the barrier.
        size, size_wall: the same for the sum of squares.
    """

    directions: Array = stored("directions")
    edges: Array = stored("edges")
    walls: Array = stored("walls")
    centre: Array = stored("centre")
    size: float = stored("size")
    size_wall: float = stored("size_wall", math.inf)
