"""HMC along the orbit X → UXU† of U(N), for any action.

In a deep well an ordinary trajectory takes steps as small as the well is narrow. This one leaves
the eigenvalues alone, so only what depends on the eigenvectors limits its steps.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmmc.backends.eager import EAGER
from torchmmc.backends.formulas import compiled_if_small
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.metropolis import Outcome
from torchmmc.backends.system import Function, System, one_step
from torchmmc.hermitian import pack, torque, unpack
from torchmmc.threads import LARGEST_THREADED_LU

ORBIT_STEPS = 5  # of the integrator


def largest_orbit_step(n: int) -> float:
    """The step size at which a trajectory goes about once around the orbit."""
    return 3 / ORBIT_STEPS / math.sqrt(n)


@compiled_if_small
def _conjugated(packed: Tensor, turn: Tensor) -> Tensor:
    """UXU†, for the Cayley transform U of a packed matrix."""
    half, n = 0.5j * unpack(turn), packed.shape[-1]
    one = torch.eye(n, dtype=half.dtype, device=half.device)
    parts = half.split(1 if n > LARGEST_THREADED_LU else len(half))
    u = 2 * torch.cat([torch.linalg.inv_ex(one - h)[0] for h in parts]) - one
    return pack(u @ unpack(packed) @ u.mH)


@compiled_if_small
def _packed_torque(packed: Tensor, gradient: Tensor) -> Tensor:
    stack = len(packed), -1, *packed.shape[-2:]
    return pack(torque(unpack(packed).view(stack), unpack(gradient).view(stack)))


class _Turning(Mass):
    """The free motion along an orbit.

    The momentum is one packed matrix P, and a drift conjugates by its Cayley transform.

    That is unitary and −P undoes it, so it is reversible and keeps Haar's measure.
    """

    def noise_shape(self, position: Tensor) -> Sequence[int]:
        return len(position), *[1] * (position.ndim - 3), *position.shape[-2:]

    def drift(
        self, position: Tensor, momentum: Tensor, size: Tensor, share: float
    ) -> tuple[Tensor, Tensor]:
        return _conjugated(position, share * size * momentum), momentum


def orbit_hmc(
    energy: Function,
    gradient: Function,
    position: Tensor,
    sizes: Any,
    steps: int,
    generator: torch.Generator,
) -> Outcome:
    """One trajectory of packed matrices, with its test."""
    mass = _Turning()

    def kick(packed: Tensor) -> Tensor:
        return _packed_torque(packed, gradient(packed).double()).view(mass.noise_shape(packed))

    system = System(energy, kick, mass, INTEGRATORS["leapfrog"], EAGER)
    made = one_step(system, position, energy(position), sizes, steps, generator)
    return replace(made.hmc, name="orbit")
