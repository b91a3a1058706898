"""Moves to symmetric images, so that the chains visit every image of a vacuum."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmc.backends.metropolis import Outcome
from torchmmc.backends.system import ImageTable
from torchmmc.chains.chains import Chains
from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.hermitian import pack, per_chain, unpack
from torchmmc.moves.transition import Setup, Step, Transition
from torchmmc.randomness import integers, uniform
from torchmmc.targets.symmetries import Symmetries

_INTERVAL = 8  # an image costs an energy, and changes no observable that has the symmetry


class _Negation(EigenvalueMove):
    name = "mirror"

    def propose(self, eigenvalues: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        coins = uniform(generator, (len(eigenvalues), 1)) < 0.5
        return torch.where(coins, -eigenvalues, eigenvalues), torch.zeros_like(eigenvalues[:, 0])


class Mirror(Transition):
    """λ → −λ under an even action, for a sampler without HMC, which would see to that."""

    name = "mirror"
    gives_moves = True

    def moves(self, step: Step) -> list[EigenvalueMove]:
        return [_Negation()] * self.chains.target.traits.even


class Image(Move):
    """A random element of a group. Its inverse is as likely, so the proposal is symmetric.

    On a thermal circle a transposition is a symmetry of the kinetic term if time is reversed too.
    """

    name = "image"
    _trusted = True

    def __init__(self, group: Symmetries) -> None:
        self.group = group

    def propose(self, phi: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        elements = self.group.elements[integers(generator, len(self.group), phi.shape[:1])]
        x = pack(phi).reshape(len(phi), -1, self.group.count, *phi.shape[-2:])
        each = elements.repeat_interleave(x.shape[1], 0)
        images = self.group.images(x.flatten(0, 1), each).reshape(x.shape)
        images = torch.where(per_chain(elements[:, -1, -1] < 0, images), images.flip(1), images)
        return unpack(images).view(phi.shape), elements.new_zeros(len(phi))


@dataclass(frozen=True)
class ImageMoves(ImageTable):
    """An `ImageTable` with its move in torch. It is nearly always accepted, and not counted."""

    group: Symmetries

    def attempt(self, chains: Chains, number: int, generator: torch.Generator) -> list[Outcome]:
        if number % self.interval == 0:
            chains.move_matrices(Image(self.group), generator)
        return []


class Images(Transition):
    """Negating or permuting matrices, and transposing them, where HMC's mirror is not all."""

    name = "images"

    @staticmethod
    def serves(setup: Setup) -> bool:
        target = setup.chains.target
        by_hmc = setup.mirrors and target.traits.even
        return not target.reduced and len(target.traits.symmetries) > 1 + by_hmc

    def rests(self, number: int) -> bool:
        return True

    def table(self) -> ImageMoves:
        group = self.chains.target.traits.symmetries
        return ImageMoves(group.elements, _INTERVAL, group)
