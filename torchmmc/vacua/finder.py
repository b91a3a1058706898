"""What the two searches, of trace actions and of all others, have in common."""

from torchmmc.analysis.occupancy import Known
from torchmmc.moves.transition import Transition


class Finder(Transition):
    """It stands first in a sampler, since the others' tuning rests on what it finds."""

    name = "guide"

    def known(self, final: bool) -> Known | None:
        """The vacua, for the summary. At the `final` call it may look where the chains are."""
        raise NotImplementedError
