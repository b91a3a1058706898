"""Sign flips of random eigenvalues, the predecessor of the cluster move."""

import torch
from torch import Tensor

from torchmmc.chains.proposals import EigenvalueMove
from torchmmc.moves.transition import Step, Transition
from torchmmc.randomness import integers, uniform


class Flip(EigenvalueMove):
    """Flip one random eigenvalue, and each of the others with `probability`.

    The choice ignores the values and a flip undoes itself, so the proposal is symmetric.
    """

    name = "flip"

    def __init__(self, probability: float) -> None:
        self.probability = probability

    def propose(self, eigenvalues: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        chains, n = eigenvalues.shape
        chosen = uniform(generator, (chains, n)) < self.probability
        chosen.scatter_(1, integers(generator, n, (chains, 1)), True)
        return torch.where(chosen, -eigenvalues, eigenvalues), eigenvalues.new_zeros(chains)


class Flips(Transition):
    name = "flip"
    keys = ("cluster_proposals", "flip_probability")
    occasional = gives_moves = True

    def moves(self, step: Step) -> list[EigenvalueMove]:
        given = self.settings.flip_probability
        return [Flip(1 / self.chains.target.N if given is None else given)] * self.settings.clusters
