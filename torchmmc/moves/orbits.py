"""HMC along the orbit X → UXU† of U(N), for any action.

In a deep well an ordinary trajectory takes steps as small as the well is narrow. This one leaves
the eigenvalues alone, so only what depends on the eigenvectors limits its steps.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmmc.chains.proposals import Outcome, metropolis
from torchmmc.hermitian import pack, squared_norm, torque, unpack
from torchmmc.randomness import normal
from torchmmc.threads import LARGEST_THREADED_LU


def orbit_hmc(
    energy: Callable[[Tensor], Tensor],
    gradient: Callable[[Tensor], Tensor],
    position: Tensor,
    step_size: Tensor,
    steps: int,
    generator: torch.Generator,
) -> Outcome:
    """Leapfrog for packed matrices, with a Hermitian momentum P.

    A drift is the Cayley transform of P. It is unitary and −P undoes it, so it is reversible and
    keeps Haar's measure.
    """
    chains, n = len(position), position.shape[-1]
    x = unpack(position).view(chains, -1, n, n)
    first = momentum = unpack(normal(generator, (chains, n, n)))
    one, step_size = torch.eye(n, dtype=x.dtype, device=x.device), step_size[:, None, None]
    for step in range(steps + 1):
        half = (0.5j if 0 < step < steps else 0.25j) * step_size * momentum
        parts = half.split(1 if n > LARGEST_THREADED_LU else chains)
        u = torch.cat([torch.linalg.solve_ex(one - h, one + h)[0] for h in parts]).unsqueeze(1)
        x = u @ x @ u.mH
        end = pack(x).view_as(position)
        if step < steps:
            force = unpack(gradient(end).double()).view_as(x)
            momentum = momentum - step_size * torque(x, force)
    after = energy(end)
    log_ratio = energy(position) - after + (squared_norm(first) - squared_norm(momentum)) / 2
    return metropolis("orbit", position, end, log_ratio, after, generator)
