"""What a sampler is told of the vacua. `vacua/placement.py` works it out."""

from dataclasses import dataclass, field

from torch import Tensor

from torchmmc.backends.frames import VacuumFrames
from torchmmc.backends.masses import Mass
from torchmmc.data import Array
from torchmmc.spaces.well import Well


@dataclass(frozen=True)
class Placement:
    """Where chains belong, and what they know of the vacua. By default they know of none.

    Attributes:
        chosen: the vacua in use: each chain's home, or the minima that have a frame.
        steered: whether the search, and not the moves, sees to it that the chains are in them.
        step_scales: for each chain, the factor by which its home scales HMC's step size.
        mass: for HMC on eigenvalues.
        jumps: the frames that jumps connect, and the log of the chance of each aiming at each.
        extent: the largest eigenvalue of any minimum.
        marks: ascending places, closest where the vacua have eigenvalues. Hops aim between them.
        even: false if the search has seen that S is not.
        well: what the chains must not leave, if S has no bottom.
    """

    chosen: list[int] = field(default_factory=list)
    steered: bool = False
    step_scales: Tensor | float = 1.0
    mass: Mass = field(default_factory=Mass)
    jumps: tuple[VacuumFrames, Tensor] | None = None
    extent: float = 0.0
    marks: Array | None = None
    even: bool = True
    well: Well | None = None
