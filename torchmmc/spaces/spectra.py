"""Between matrices and their eigenvalues alone. Lanes do that for small matrices on a CPU."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.kernels import spectra as jit_spectra
from torchmmc.backends.kernels.lanes import DOUBLES, Slots, zeros
from torchmmc.hermitian import compose, eigvalsh, random_unitary
from torchmmc.randomness import kernel_key
from torchmmc.threads import shared_out

_LARGEST = 128  # beyond this N, LAPACK is as fast


def _compiled(like: Tensor) -> bool:
    return like.is_cpu and like.shape[-1] <= _LARGEST


def _in_lanes(kernel: Callable[[slice, tuple[Slots, ...]], None], count: int, n: int) -> None:
    def part(groups: slice) -> None:
        room = tuple(zeros(size, np.float64, DOUBLES) for size in jit_spectra.room_for(n))
        kernel(slice(DOUBLES * groups.start, DOUBLES * groups.stop), room)

    shared_out(part, -(-count // DOUBLES), 5e-10 * n**2 * (30 + n))


def spectra(phi: Tensor) -> Tensor:
    """The ascending eigenvalues (..., N) of finite Hermitian matrices, in double precision."""
    if not _compiled(phi):
        return eigvalsh(phi)
    n = phi.shape[-1]
    matrices = phi.to(torch.complex128).resolve_conj().contiguous().view(-1, n, n).numpy()
    found = np.empty((len(matrices), n))
    _in_lanes(
        lambda own, room: jit_spectra.eigenvalues(matrices[own], room, found[own]), *found.shape
    )
    found.sort(1)
    if len(failed := np.flatnonzero(~np.isfinite(found[:, -1]))):
        found[failed] = eigvalsh(torch.from_numpy(matrices[failed])).numpy()
    return torch.from_numpy(found).view(phi.shape[:-1])


def with_spectra(eigenvalues: Tensor, generator: torch.Generator) -> Tensor:
    """Matrices (chains, N, N) with these eigenvalues, and Haar-distributed eigenvectors."""
    chains, n = eigenvalues.shape
    if not _compiled(eigenvalues):
        return compose(eigenvalues, random_unitary(generator, (chains, n, n)))
    key, given = kernel_key(generator), eigenvalues.contiguous().numpy()
    phi = np.empty((chains, n, n), np.complex128)

    def kernel(own: slice, room: tuple[Slots, ...]) -> None:
        jit_spectra.with_eigenvalues(given[own], key, own.start, room, phi[own])

    _in_lanes(kernel, chains, n)
    return torch.from_numpy(phi)
