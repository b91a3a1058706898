"""The few directions in which the action is far softer or stiffer than a mass expects.

The candidates are the trace of each matrix, and the directions in which the draws spread most. They
are judged by the curvature of S at the draws, since their spread may be one between vacua.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.masses import DirectionMass, Mass
from torchmmc.data import Array
from torchmmc.hermitian import dot, per_chain
from torchmmc.randomness import normal
from torchmmc.saving import stored
from torchmmc.targets.target import Target

_MOST_DRAWS, _MOST_ENTRIES = 128, 2**20
_POINTS = 16  # at which the curvature is taken
_PRINCIPAL, _LEAST_DRAWS = 6, 32
_SOFT, _STIFF = 0.5, 3.0  # between these ratios to the usual curvature, a direction is left alone


@dataclass
class Directions:
    """What a `DirectionMass` is made of, and the draws that it will next be fitted to."""

    vectors: Array = stored("directions", factory=lambda: np.zeros((0, 0)))
    ratios: Array = stored("ratios", factory=lambda: np.zeros(0))
    draws: list[Array] = stored("draws", factory=list)

    @staticmethod
    def steps_wanted(target: Target, chains: int) -> int:
        """From how many steps of a window to keep the draws."""
        return max(min(_MOST_DRAWS, _MOST_ENTRIES // math.prod(target.space.shape)) // chains, 1)

    def keep(self, position: Tensor) -> None:
        self.draws.append(position[:_MOST_DRAWS].double().cpu().numpy())

    def refitted(self, target: Target, mass: Mass) -> "Directions":
        draws = target.space.identity.new_tensor(np.concatenate(self.draws)[-_MOST_DRAWS:])
        return Directions(*_unusual(target, mass, draws))

    def added_to(self, mass: Mass, target: Target) -> Mass:
        parts = map(target.space.identity.new_tensor, (self.vectors, self.ratios))
        return DirectionMass(mass, *parts) if self.ratios.size else mass


def _unusual(target: Target, mass: Mass, draws: Tensor) -> tuple[Array, Array]:
    whitened = mass.power(0.5, draws).flatten(1)
    basis = _candidates(target, mass, whitened - whitened.mean(0))
    x, gradient = draws[:: -(-len(draws) // _POINTS)], target.followed.compilation.precise_gradient
    force, nudge = gradient(x), 1e-6 * dot(x, mass.times(x)).sqrt().clamp(min=1e-6)

    def hessian_times(shifts: Tensor) -> Tensor:
        """The Hessian times a vector at each point, in units in which the mass is one."""
        change = gradient(x + per_chain(nudge, x) * shifts.view(-1, *target.space.shape)) - force
        return change.flatten(1) / nudge[:, None]

    def lowered(vectors: Tensor) -> Tensor:
        return mass.power(-0.5, vectors.reshape(-1, whitened.shape[1])).view(vectors.shape)

    noise = normal(torch.Generator(x.device).manual_seed(0), (len(x), whitened.shape[1]))
    noise = noise - noise @ basis.T @ basis
    shifts = lowered(noise / noise.norm(dim=1, keepdim=True))
    usual = dot(hessian_times(shifts), shifts).abs().mean()
    products = lowered(torch.stack([hessian_times(shift) for shift in lowered(basis)])) / usual
    if not products.isfinite().all():
        return np.zeros((0, whitened.shape[1])), np.zeros(0)
    mean = products.mean(1) @ basis.T
    turn = torch.linalg.eigh(mean + mean.T)[1].T
    directions, products = turn @ basis, torch.tensordot(turn, products, 1)

    ratios = (products * directions[:, None]).sum(2).square().mean(1).sqrt()
    # A light direction must not shake the others, nor go far beyond where the draws have been.
    coupling = products.square().sum(2).mean(1)
    reach = 1 / (4 * usual * (whitened @ directions.T).var(0, correction=0))
    ratios = torch.where(ratios > 1, ratios, ratios.maximum(coupling.maximum(reach).clamp(max=1)))
    kept = (ratios < _SOFT) | (ratios > _STIFF)
    return directions[kept].cpu().numpy(), ratios[kept].cpu().numpy()


def _candidates(target: Target, mass: Mass, centred: Tensor) -> Tensor:
    """Orthonormal rows for the directions that may be unlike the rest.

    Under U(N), any direction but a trace turns with the chain, and so is left out.
    """
    each = torch.eye(target.space.count, dtype=centred.dtype, device=centred.device)
    rows = mass.power(-0.5, each[..., None, None] * target.space.identity).flatten(1)
    if not target.traits.invariant and len(centred) >= _LEAST_DRAWS:
        count = min(_PRINCIPAL, centred.shape[1] // 4)
        rows = torch.cat([rows, torch.linalg.svd(centred, full_matrices=False).Vh[:count]])
    _, sizes, basis = torch.linalg.svd(rows / rows.norm(dim=1, keepdim=True), full_matrices=False)
    return basis[sizes > 1e-3]
