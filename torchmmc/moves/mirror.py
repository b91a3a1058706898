"""Moves to symmetric images, so that the chains visit every image of a vacuum."""

import torch
from torch import Tensor

from torchmmc.chains.proposals import Move, Outcome
from torchmmc.hermitian import pack, unpack
from torchmmc.moves.transition import Step, Transition
from torchmmc.randomness import integers
from torchmmc.targets.general import Target
from torchmmc.targets.symmetries import Symmetries


class Mirror(Transition):
    """Φ → −Φ under an even action."""

    name = "mirror"

    def apply(self, step: Step) -> list[Outcome]:
        if self.chains.target.even:
            self.chains.mirror(step.generator)
        return []


class Image(Move):
    """A random element of a group. Its inverse is as likely, so the proposal is symmetric."""

    name = "image"

    def __init__(self, group: Symmetries) -> None:
        self.group = group

    def propose(self, phi: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        elements = self.group.elements[integers(generator, len(self.group), phi.shape[:1])]
        return unpack(self.group.images(pack(phi), elements)), elements.new_zeros(len(phi))


class Images(Transition):
    """The symmetries beyond the mirror: negating or permuting matrices, and transposing them."""

    name = "images"
    occasional = True

    @staticmethod
    def serves(target: Target) -> bool:
        return not target.on_eigenvalues and len(target.symmetries) > 1 + target.even

    def apply(self, step: Step) -> list[Outcome]:
        self.chains.move_matrices(Image(self.chains.target.symmetries), step.generator)
        return []
