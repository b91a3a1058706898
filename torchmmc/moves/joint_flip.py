"""A move of several matrices in a basis that they share.

Strongly coupled matrices nearly commute, so they describe N points in M dimensions. Moving an
eigenvalue of one matrix in its own eigenbasis spoils that wherever its eigenvalues are close.
"""

import torch
from torch import Tensor

from torchmmc.backends.metropolis import Outcome
from torchmmc.chains.proposals import Move
from torchmmc.hermitian import eigh
from torchmmc.moves.transition import Step, Transition
from torchmmc.randomness import integers, normal
from torchmmc.spaces.repulsion import log_repulsion


class JointFlip(Move):
    """Reflect one coordinate of one point: X_a → X_a − 2 (v†X_a v) vv†.

    v is an eigenvector of a random combination Z of the matrices, which tells all points apart.
    It stays one, so the move undoes itself. It changes one eigenvalue of Z and one flat
    coordinate, so its Jacobian is the ratio of Z's repulsions.
    """

    name = "joint"
    _trusted = True

    def propose(self, phi: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        chains, count, n, _ = phi.shape
        rows = torch.arange(chains, device=phi.device)
        weights = normal(generator, (chains, count))
        point, axis = integers(generator, n, (chains,)), integers(generator, count, (chains,))
        proposed = phi.to(torch.complex128, copy=True)
        before, vectors = eigh((weights[..., None, None] * proposed).sum(1))

        v = vectors[rows, :, point]
        projector = v.unsqueeze(2) * v.conj().unsqueeze(1)
        shift = -2 * (projector.conj() * proposed[rows, axis]).real.sum((1, 2))
        proposed[rows, axis] += shift[:, None, None] * projector
        after = before.clone()
        after[rows, point] += weights[rows, axis] * shift
        return proposed, log_repulsion(after) - log_repulsion(before)


class JointFlips(Transition):
    name = "joint"
    occasional = True

    def apply(self, step: Step) -> list[Outcome]:
        count = 0 if self.chains.target.space.count == 1 else 4 if step.warming_up else 1
        return [self.chains.move_matrices(JointFlip(), step.generator) for _ in range(count)]
