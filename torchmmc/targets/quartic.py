"""The force of a quartic polynomial, read off autograd so that compiled code can repeat it.

With z = (1, tr X_a, tr X_aX_b), most actions in use are

    XᵀKX/2 + Re Σ a_ijkl tr X_iX_jX_kX_l + Re Σ b_ijkl z_l tr X_iX_jX_k + zᵀPz

The coefficients are fitted to autograd's force, and kept only if they give that force at every
scale. They steer HMC and nothing else: each accept test evaluates the action itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.data import Array
from torchmmc.hermitian import dot, pack, random_hermitian, trace, unpack
from torchmmc.kernels import jit_matrices
from torchmmc.kernels.jit import one_blas_thread
from torchmmc.kernels.masses import BlockMass, Mass
from torchmmc.kernels.words import word_tables
from torchmmc.machine import CPU
from torchmmc.targets.stiffness import Gradient, Stiffness
from torchmmc.threads import shared_out

_MOST_MATRICES = 4
# Beyond this M²N³ a force is mostly matrix products, which torch does as fast.
_LARGEST = 2**22
_WIDEST = 256


@dataclass(frozen=True)
class Quartic:
    """`tables` hold a and b as `word_tables` gives them, and P; `stiffness` the blocks of K."""

    tables: tuple[Array, Array, Array]
    traceless: Array
    entries: NDArray[np.int64]
    stiffness: NDArray[Any]

    @classmethod
    def fitted(
        cls,
        gradient: Gradient,
        shape: tuple[int, int, int],
        traceless: tuple[bool, ...],
        stiffness: Callable[[], Stiffness | None],
        dtype: torch.dtype,
    ) -> Self | None:
        """None if the action is of another form, or too large to gain."""
        count, n, _ = shape
        if count > _MOST_MATRICES or count**2 * n**3 > _LARGEST:
            return None
        generator = torch.Generator(CPU).manual_seed(0)
        x = _samples(generator, 30 + 2 * count**4, shape)
        line = gradient(torch.tensordot(x.new_tensor([-2, -1, 0, 1, 2]), x[0], 0) + x[1])
        if not line.diff(4, 0).norm() < 1e-9 * line.norm():
            return None
        known, force = stiffness(), gradient(x)
        entries, blocks = np.zeros((0, 0), np.int64), x.new_zeros(0, 0, 0)
        if known and known.operator.shape[1] > _WIDEST:
            return None
        if known:
            entries = known.blocks.entries.numpy()
        if known and known.quadratic:
            force, blocks = force - known.blocks.apply(known.operator, x), known.operator
        flags = x.new_tensor(traceless)
        tables = _fit(x, dot(x, force), flags)
        precise = cls(tables, flags.numpy(), entries, blocks.numpy())

        scales = torch.logspace(-4, 4, 17, dtype=x.dtype, device=CPU).view(-1, 1, 1, 1)
        x = scales * _samples(generator, len(scales), shape)
        expected = gradient(x).flatten(1)
        if not ((precise.gradient(x) - expected).norm(dim=1) < 1e-5 * expected.norm(dim=1)).all():
            return None
        return cls(tables, precise.traceless, entries, blocks.to(dtype).numpy())

    def gradient(self, packed: Tensor) -> Tensor:
        """As the kick of a trajectory that stands still."""
        x = packed.flatten(1).double().numpy().copy()
        p, ones = np.zeros_like(x), np.ones(len(x))
        self.flow(Mass(), None, x, p, ones, ones.astype(np.int64), np.zeros(2), -np.ones(1))
        return torch.from_numpy(p)

    def flow(self, mass: Mass, springs: tuple[Array, Array] | None, *trajectory: Array) -> None:
        """`trajectory` are the first arguments of `jit_matrices.flow`."""
        masses = [np.zeros((0, 0, 0), self.stiffness.dtype)] * 2
        if isinstance(mass, BlockMass):
            masses = [mass.fast_inverse.numpy(), mass.fast_matrix.numpy() if springs else masses[1]]
        position, momentum, sizes, steps, drifts, kicks = trajectory
        extra = springs or (np.zeros(0), np.zeros((0, 0)))
        rule = drifts, kicks, self.tables, self.traceless, self.entries, (self.stiffness, *masses)

        def part(rows: slice) -> None:
            own = [array[rows] for array in (position, momentum, sizes, steps, *extra)]
            jit_matrices.flow(*own[:4], *rule, *own[4:])

        force = 3e-6 + 3e-10 * position.shape[1] ** 1.5 * len(self.traceless) ** 0.5
        with one_blas_thread():
            shared_out(part, len(position), force * len(kicks) * steps[-1])


def _samples(generator: torch.Generator, number: int, shape: tuple[int, int, int]) -> Tensor:
    """Of many sizes and skews, so that all traces vary independently."""
    count, n, _ = shape
    x = random_hermitian(generator, (number, *shape))
    draws = torch.randn(4, number, count, count, generator=generator, dtype=x.dtype, device=CPU)
    mixed = torch.einsum("sab,sbij->saij", draws[0].real + 0j, x)
    bent = torch.einsum("sab,sbij->saij", draws[1], x) @ x.roll(1, 1)
    shift = draws[2, :, 0, :, None, None].real * torch.eye(n, dtype=torch.float64, device=CPU)
    return pack(mixed + (bent + bent.mH) / 2 + shift) / count**0.5


def _fit(x: Tensor, virials: Tensor, traceless: Tensor) -> tuple[Array, Array, Array]:
    """X·∇S is the sum of the terms, each times its degree.

    Words that are equal by cyclicity share their coefficient equally in the least-norm solution.
    """
    count, n, ones = x.shape[1], x.shape[2], trace(x)
    phi = unpack(x - torch.diag_embed((ones * traceless / n)[..., None].expand(x.shape[:-1])))
    pairs = phi[:, :, None] @ phi[:, None]
    z = torch.cat([torch.ones_like(ones[:, :1]), ones, trace(pairs).real.flatten(1)], 1)
    degrees = x.new_tensor([0] + [1] * count + [2] * count**2)
    fours = 4 * torch.einsum("sijab,sklba->sijkl", pairs, pairs)
    threes = torch.einsum("sijab,skba->sijk", pairs, phi)[..., None]
    threes = threes * ((3 + degrees) * z)[:, None, None, None, : 1 + count]
    twos = (degrees[:, None] + degrees) * z[:, None] * z[..., None]
    parts = [part.flatten(1) for w in (fours, threes) for part in (w.real, -w.imag)]
    terms = torch.cat([*parts, twos.flatten(1)], 1)

    sizes = terms.norm(dim=0)
    sizes = torch.where(sizes > 1e-10 * sizes.max(), sizes, torch.inf)
    shares = torch.linalg.pinv(terms / sizes, rtol=1e-10) @ virials
    solution = torch.where(shares.abs() > 1e-11 * virials.norm(), shares, 0) / sizes
    a, ia, b, ib, form = solution.split([part.shape[1] for part in parts] + [len(degrees) ** 2])
    letters = (count,) * 3
    words = word_tables((a + 1j * ia).view(*letters, -1), (b + 1j * ib).view(*letters, -1))
    return words[0].numpy(), words[1].numpy(), form.view(len(degrees), -1).numpy()
