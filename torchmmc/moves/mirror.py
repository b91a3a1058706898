"""Φ → −Φ under an even action, so that the chains visit both images of a vacuum."""

from torchmmc.chains.proposals import Outcome
from torchmmc.moves.transition import Step, Transition


class Mirror(Transition):
    name = "mirror"

    def apply(self, step: Step) -> list[Outcome]:
        if self.chains.target.even:
            self.chains.mirror(step.generator)
        return []
