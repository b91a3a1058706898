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
        half, n = 0.5j * share * size * unpack(momentum), position.shape[-1]
        one = torch.eye(n, dtype=half.dtype, device=half.device)
        parts = half.split(1 if n > LARGEST_THREADED_LU else len(half))
        u = torch.cat([torch.linalg.solve_ex(one - h, one + h)[0] for h in parts])
        return pack(u @ unpack(position) @ u.mH), momentum


def orbit_hmc(
    energy: Function,
    gradient: Function,
    position: Tensor,
    sizes: Any,
    steps: int,
    generator: torch.Generator,
) -> Outcome:
    """One trajectory of packed matrices, with its test."""
    mass, n = _Turning(), position.shape[-1]

    def kick(packed: Tensor) -> Tensor:
        x, force = (unpack(v).view(len(v), -1, n, n) for v in (packed, gradient(packed).double()))
        return pack(torque(x, force)).view(mass.noise_shape(packed))

    system = System(energy, kick, mass, INTEGRATORS["leapfrog"], EAGER)
    made = one_step(system, position, energy(position), sizes, steps, generator)
    return replace(made.hmc, name="orbit")
