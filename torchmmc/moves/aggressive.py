"""The search for actions whose vacua cannot be computed: bold proposals, accepted on ΔA alone.

These moves are not exact. They run only early in warm-up.
"""

import torch
from torch import Tensor

from torchmmc.chains.proposals import EigenvalueMove
from torchmmc.moves.cluster import PAPER_SETTINGS, Cluster
from torchmmc.moves.flip import Flip
from torchmmc.moves.transition import Step, Transition
from torchmmc.randomness import integers, uniform


class _GreedyCluster(Cluster):
    name = "search"

    def log_hastings(self, old: Tensor, new: Tensor, members: Tensor, alpha: Tensor) -> Tensor:
        return torch.zeros_like(alpha)


class _Fold(EigenvalueMove):
    """Flip every eigenvalue on one side of a random one, which can merge cuts or split one."""

    name = "search"

    def propose(self, eigenvalues: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        chains, n = eigenvalues.shape
        pivot = eigenvalues.gather(1, integers(generator, n, (chains, 1)))
        side = torch.where(uniform(generator, (chains, 1)) < 0.5, 1, -1)
        folded = torch.where(side * eigenvalues >= side * pivot, -eigenvalues, eigenvalues)
        return folded, eigenvalues.new_zeros(chains)


class AggressiveMoves(Transition):
    name = "aggressive"
    occasional = on_eigenvalues = True

    def moves(self, step: Step) -> list[EigenvalueMove]:
        if step.number >= 0.35 * self.setup.warmup or self.setup.extent or not self.settings.search:
            return []
        flip = Flip(1 / self.chains.target.N)
        flip.name = "search"
        clusters = _GreedyCluster(**PAPER_SETTINGS), _GreedyCluster(0.1, 0.35, 0.3, 0.6)
        return [*clusters, _Fold(), flip]
