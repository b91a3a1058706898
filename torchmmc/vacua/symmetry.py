"""The symmetries that a search has checked on its own draws, as plain data."""

from dataclasses import dataclass

from torchmmc.data import Array
from torchmmc.saving import stored


@dataclass(frozen=True)
class Symmetry:
    """The discrete and the continuous symmetries of an action.

    Attributes:
        elements: those of a group of `Symmetries`.
        colours, flavours, complete, unitary: those of `Rotations`.
        commutant: an orthonormal basis (c, N²) of the packed matrices that the continuous ones
            leave alone; None if that is every matrix.
    """

    elements: Array = stored("elements")
    colours: Array = stored("colours")
    flavours: Array = stored("flavours")
    complete: bool = stored("complete")
    unitary: bool = stored("unitary")
    commutant: Array | None = stored("commutant")
