"""The cluster move of Kováčik and Hrmo: scale a group of neighbouring eigenvalues by α.

Their steps 1, 2 and 5 (save, decompose, recompose) are the sampler's, so that one `eigh` serves
many proposals. Steps 3 and 4 are `Cluster.propose`, and step 6 needs `Cluster.log_hastings`.
"""

import math

import torch
from torch import Tensor

from torchmmc.chains.proposals import EigenvalueMove
from torchmmc.randomness import integers, normal, uniform

PAPER_SETTINGS = {"sigma_alpha": 0.5, "mu_beta": 0.35, "sigma_beta": 0.3, "flip_probability": 0.3}


class Cluster(EigenvalueMove):
    """The move with the exact rule. A setting is one number, or (chains, 1) of them."""

    name = "cluster"

    def __init__(
        self,
        sigma_alpha: float | Tensor,
        mu_beta: float | Tensor,
        sigma_beta: float | Tensor,
        flip_probability: float | Tensor,
    ) -> None:
        self.sigma_alpha = sigma_alpha
        self.mu_beta = mu_beta
        self.sigma_beta = sigma_beta
        self.flip_probability = flip_probability

    def propose(self, eigenvalues: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        chains, n = eigenvalues.shape
        centre = eigenvalues.gather(1, integers(generator, n, (chains, 1)))
        fraction = self.mu_beta + self.sigma_beta * normal(generator, (chains, 1))
        members = (eigenvalues - centre).abs() < fraction * _width(eigenvalues)

        alpha = 1 + self.sigma_alpha * normal(generator, (chains, 1))
        alpha = torch.where(uniform(generator, (chains, 1)) < self.flip_probability, -alpha, alpha)
        proposed = torch.where(members, alpha * eigenvalues, eigenvalues)

        log_hastings = self.log_hastings(eigenvalues, proposed, members, alpha).squeeze(1)
        return proposed, torch.where(members.any(1), log_hastings, -math.inf)

    def log_hastings(self, old: Tensor, new: Tensor, members: Tensor, alpha: Tensor) -> Tensor:
        """log q(back)/q(forth), where the way back picks the same members and draws 1/α."""
        return (
            self.log_jacobian(members, alpha)
            + self.log_alpha_density(1 / alpha)
            - self.log_alpha_density(alpha)
            + self.log_pick_chance(new, members)
            - self.log_pick_chance(old, members)
        )

    def log_jacobian(self, members: Tensor, alpha: Tensor) -> Tensor:
        """log |J| of (λ, α) → (λ', 1/α), which is |α|^m for the members and α⁻² for α."""
        return (members.sum(1, keepdim=True) - 2) * alpha.abs().log()

    def log_alpha_density(self, alpha: Tensor) -> Tensor:
        """The log of the density of α, up to a constant.

        Both terms count, because the normal draw can be negative itself.
        """
        flip = torch.zeros_like(alpha) + self.flip_probability
        return torch.logaddexp(
            (1 - flip).log() - ((alpha - 1) / self.sigma_alpha) ** 2 / 2,
            flip.log() - ((alpha + 1) / self.sigma_alpha) ** 2 / 2,
        )

    def log_pick_chance(self, eigenvalues: Tensor, members: Tensor) -> Tensor:
        """The chance, times N, of picking exactly these members.

        Any member can be the centre, if β reaches the farthest member but not the nearest
        outsider. No β does once the cluster has landed among other eigenvalues.
        """
        lowest = torch.where(members, eigenvalues, math.inf).amin(1, keepdim=True)
        highest = torch.where(members, eigenvalues, -math.inf).amax(1, keepdim=True)
        below = torch.where(~members & (eigenvalues <= highest), eigenvalues, -math.inf)
        above = torch.where(~members & (eigenvalues >= lowest), eigenvalues, math.inf)
        farthest_member = torch.maximum(eigenvalues - lowest, highest - eigenvalues)
        nearest_outsider = torch.minimum(
            eigenvalues - below.amax(1, keepdim=True), above.amin(1, keepdim=True) - eigenvalues
        )
        reach = torch.stack([farthest_member, nearest_outsider]) / _width(eigenvalues)
        too_short, not_too_long = torch.special.ndtr((reach - self.mu_beta) / self.sigma_beta)
        chances = torch.where(members, (not_too_long - too_short).clamp(min=0), 0.0)
        return chances.sum(1, keepdim=True).log()


class PaperCluster(Cluster):
    """The rule as the paper prints it, q_α |α|^(−m). It does not sample exp(−S)."""

    def log_hastings(self, old: Tensor, new: Tensor, members: Tensor, alpha: Tensor) -> Tensor:
        size = alpha.abs()
        log_q = -((1 / size - 1) ** 2 - (size - 1) ** 2) / (2 * self.sigma_alpha**2)
        return log_q - members.sum(1, keepdim=True) * size.log()


def _width(eigenvalues: Tensor) -> Tensor:
    return eigenvalues.amax(1, keepdim=True) - eigenvalues.amin(1, keepdim=True)
