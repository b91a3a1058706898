"""A move along the valleys of matrices that cost nothing to make large while they commute.

Far out a valley is too narrow for HMC's steps. Without this move a run would never see the heavy
tails of a massless model, and would quote means that do not exist.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchmmc.backends.metropolis import Outcome
from torchmmc.chains.proposals import Move
from torchmmc.hermitian import eigh, pack
from torchmmc.moves.transition import Setup, Step, Transition
from torchmmc.randomness import normal
from torchmmc.spaces.repulsion import log_repulsion

_LEAST_ACCEPTANCE = 0.02
_FAR, _NEARER = (6, 9), ((1.5, 2.5), (3, 4))  # stretches of log s
_STEEP = 1000.0  # the rise of S where the whole matrices grow as much
_LIGHT_TAIL = 13.5  # from this power on, what lies beyond HMC's reach moves no mean and no error


class Valley(Move):
    """Take the outermost point along a random direction s times as far from the others' centre.

    In the eigenbasis of Z = Σ w_a X_a that scales the last diagonal entry of each matrix. The rest
    of its last row shrinks by s, which keeps the commutators. Z keeps its eigenvectors, so 1/s
    leads back if the point is still outermost.
    """

    name = "valley"
    _trusted = True

    def propose(self, phi: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        weights, log_factor = normal(generator, phi.shape[:2]), normal(generator, phi.shape[:1])
        return self.scaled(phi.to(torch.complex128), weights, 0.8 * log_factor)

    def scaled(self, phi: Tensor, weights: Tensor, log_factor: Tensor) -> tuple[Tensor, Tensor]:
        _, count, n, _ = phi.shape
        before, vectors = eigh((weights[..., None, None] * phi).sum(1))
        x, s = vectors.mH[:, None] @ phi @ vectors[:, None], log_factor.exp()[:, None]
        centre = x.diagonal(dim1=2, dim2=3)[..., :-1].mean(2)
        shift = (s - 1) * (x[..., -1, -1] - centre)
        x[..., -1, -1] += shift
        x.diagonal(dim1=2, dim2=3).sub_(shift[..., None] / n)  # the traces stay
        x[..., -1, :-1] /= s[..., None]
        x[..., :-1, -1] /= s[..., None]

        middle = before[:, :-1].mean(1, keepdim=True)
        after = torch.cat([before[:, :-1], middle + s * (before[:, -1:] - middle)], 1)
        flat = (count - 2 * (n - 1) * (count - 1)) * log_factor
        log_jacobian = log_repulsion(after) - log_repulsion(before) + flat
        log_hastings = torch.where(after[:, -1] > after[:, -2], log_jacobian, -math.inf)
        return vectors[:, None] @ x @ vectors.mH[:, None], log_hastings


class Valleys(Transition):
    """The valley move as a transition. It stops if warm-up hardly saw it accepted."""

    name = "valleys"
    acceptance = 1.0  # a running mean

    @staticmethod
    def serves(setup: Setup) -> bool:
        """Whether the chance that a point lies beyond s falls as a low power of s.

        A small mass ends that law, so nearer stretches count too, if the valley is narrow there.
        """
        if (target := setup.chains.target).space.count == 1:
            return False
        phi = target.finite_probes
        weights = target.space.identity.new_ones(3, target.space.count).cumsum(1)

        def log_density(log_factor: float) -> Tensor:
            far, log_jacobian = Valley().scaled(phi, weights, weights[:, 0] * log_factor)
            return log_jacobian - target.energy(pack(far))

        def is_heavy(near: float, far: float) -> Tensor:
            return (log_density(near) - log_density(far)).abs() / (far - near) < _LIGHT_TAIL

        def is_narrow(far: float) -> Tensor:
            return target.energy(pack(math.exp(far) * phi)) - target.energy(pack(phi)) > _STEEP

        # Nearby, a probe whose outermost point hardly stands out shows no mass, so two must agree.
        nearer = (is_heavy(near, far) & is_narrow(far) for near, far in _NEARER)
        return bool(is_heavy(*_FAR).any()) or any(each.sum() > 1 for each in nearer)

    def rescales(self) -> bool:
        return self.acceptance > _LEAST_ACCEPTANCE

    def rests(self, number: int) -> bool:
        return not self.rescales()

    def apply(self, step: Step) -> list[Outcome]:
        count = 2 * (step.warming_up or self.rescales())
        return [self.chains.move_matrices(Valley(), step.generator) for _ in range(count)]

    def learn(self, step: Step) -> None:
        now = float(step.outcomes[self][0].probability.mean())
        self.acceptance += (now - self.acceptance) / min(step.number + 1, 50)

    def state(self) -> dict[str, Any]:
        return {"acceptance": self.acceptance}

    def restore(self, state: dict[str, Any]) -> None:
        self.acceptance = state["acceptance"]
