"""Moves to symmetric images, so that the chains visit every image of a vacuum."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmmc.chains.many_steps import Plan
from torchmmc.chains.proposals import EigenvalueMove, Move, Outcome
from torchmmc.hermitian import pack, unpack
from torchmmc.moves.transition import Step, Transition
from torchmmc.randomness import integers, uniform
from torchmmc.targets.symmetries import Symmetries
from torchmmc.targets.target import Target

IMAGE_INTERVAL = 8


class _Negation(EigenvalueMove):
    name = "mirror"

    def propose(self, eigenvalues: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        coins = uniform(generator, (len(eigenvalues), 1)) < 0.5
        return torch.where(coins, -eigenvalues, eigenvalues), torch.zeros_like(eigenvalues[:, 0])


class Mirror(Transition):
    """λ → −λ under an even action, for a sampler without `MirroredHmc`."""

    name = "mirror"
    on_eigenvalues = True

    def moves(self, step: Step) -> list[EigenvalueMove]:
        return [_Negation()] * self.chains.target.even


class Image(Move):
    """A random element of a group. Its inverse is as likely, so the proposal is symmetric."""

    name = "image"
    _trusted = True

    def __init__(self, group: Symmetries) -> None:
        self.group = group

    def propose(self, phi: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        elements = self.group.elements[integers(generator, len(self.group), phi.shape[:1])]
        return unpack(self.group.images(pack(phi), elements)), elements.new_zeros(len(phi))


class Images(Transition):
    """The symmetries beyond the mirror: negating or permuting matrices, and transposing them."""

    name = "images"

    @staticmethod
    def serves(target: Target) -> bool:
        return not target.on_eigenvalues and len(target.symmetries) > 1 + target.even

    def apply(self, step: Step) -> list[Outcome]:
        if step.number % IMAGE_INTERVAL == 0:
            self.chains.move_matrices(Image(self.chains.target.symmetries), step.generator)
        return []

    def rests(self, number: int) -> bool:
        return True

    def joined(self, plan: Plan) -> Plan:
        return replace(plan, images=(self.chains.target.symmetries.elements, IMAGE_INTERVAL))
