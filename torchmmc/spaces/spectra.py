"""Between matrices and their eigenvalues alone. Kernels do that for small matrices."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.cuda import spectra as on_gpu
from torchmmc.backends.kernels import spectra as kernels
from torchmmc.backends.kernels.eigen import Room, room_for
from torchmmc.backends.kernels.lanes import DOUBLES, zeros_each
from torchmmc.hermitian import compose, eigvalsh, pack, random_unitary, unpack
from torchmmc.randomness import kernel_key
from torchmmc.threads import shared_out

_LARGEST = 128  # beyond this N, LAPACK is as fast


def _compiled(like: Tensor) -> bool:
    n = like.shape[-1]
    return n <= _LARGEST and (on_gpu.works(like.device, n) if like.is_cuda else like.is_cpu)


def _in_lanes(kernel: Callable[[slice, Room], None], count: int, n: int) -> None:
    def part(groups: slice) -> None:
        room = Room(*zeros_each(np.float64, *room_for(n), lanes=DOUBLES))
        kernel(slice(DOUBLES * groups.start, DOUBLES * groups.stop), room)

    shared_out(part, -(-count // DOUBLES), 5e-10 * n**2 * (30 + n))


def spectra(packed: Tensor) -> Tensor:
    """The ascending eigenvalues (..., N) of finite packed matrices, in double precision."""
    if not _compiled(packed):
        return eigvalsh(unpack(packed))
    n = packed.shape[-1]
    if packed.is_cuda:
        return on_gpu.eigenvalues(packed.reshape(-1, n, n)).view(packed.shape[:-1])
    matrices = packed.double().contiguous().view(-1, n, n).numpy()
    found = np.empty((len(matrices), n))
    _in_lanes(lambda own, room: kernels.eigenvalues(matrices[own], room, found[own]), *found.shape)
    found.sort(1)
    if len(failed := np.flatnonzero(~np.isfinite(found[:, -1]))):
        found[failed] = eigvalsh(unpack(torch.from_numpy(matrices[failed]))).numpy()
    return torch.from_numpy(found).view(packed.shape[:-1])


def with_spectra(eigenvalues: Tensor, generator: torch.Generator) -> Tensor:
    """Packed matrices (chains, N, N) with these eigenvalues, and Haar-distributed eigenvectors."""
    chains, n = eigenvalues.shape
    if not _compiled(eigenvalues):
        return pack(compose(eigenvalues, random_unitary(generator, (chains, n, n))))
    if eigenvalues.is_cuda:
        return on_gpu.with_eigenvalues(eigenvalues, kernel_key(generator))
    key, given = kernel_key(generator), eigenvalues.contiguous().numpy()
    packed = np.empty((chains, n, n))

    def kernel(own: slice, room: Room) -> None:
        states = np.empty(DOUBLES, np.uint64)
        kernels.with_eigenvalues(given[own], key, own.start, room, states, packed[own])

    _in_lanes(kernel, chains, n)
    return torch.from_numpy(packed)
