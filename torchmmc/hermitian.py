"""Batched linear algebra on Hermitian matrices of shape (..., N, N).

`pack` maps Φ to the real matrix Re Φ + Im Φ. The map is linear, one to one and keeps
tr ΦΨ as the sum of element-wise products, so HMC can work in real arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmmc.errors import InputError
from torchmmc.randomness import normal
from torchmmc.threads import shared_out

_LARGEST_BATCH = 4096  # on CUDA, larger ones may fail or take gigabytes of workspace
_FEW_MATRICES = 12


def pack(phi: Tensor) -> Tensor:
    return phi.real + phi.imag


def unpack(packed: Tensor) -> Tensor:
    real = (packed + packed.mT).mul_(0.5)
    return torch.complex(real, torch.sub(packed, packed.mT).mul_(0.5)).contiguous()


def hermitian_part(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH) / 2


def trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)


def torque(phi: Tensor, gradient: Tensor) -> Tensor:
    """i Σ_a [X_a, G_a] for (chains, M, N, N): the gradient in T of S(exp(iT) X exp(−iT))."""
    product = 1j * (phi @ gradient).sum(1)
    return product + product.mH


def squared_norm(matrix: Tensor) -> Tensor:
    """tr M†M of a complex matrix."""
    return torch.view_as_real(matrix).square().sum((-3, -2, -1))


def commutator_squares(x: Tensor) -> Tensor:
    """−Σ_{I<J} tr [X_I, X_J]² for (..., M, N, N). Commutators are anti-Hermitian, so it is a norm.

    Many small matrices are multiplied a stack at a time, since tracing takes long for each product.
    """
    count, n = x.shape[-3:-1]
    if count > max(_FEW_MATRICES, 3 * n):
        stacks = [x[..., k + 1 :, :, :].flatten(-3, -2) @ x[..., k, :, :] for k in range(count - 1)]
        products = torch.cat(stacks, -2).unflatten(-2, (-1, n))
    else:
        i, j = torch.triu_indices(count, count, offset=1, device=x.device)
        products = x.index_select(-3, i) @ x.index_select(-3, j)
    return squared_norm(products - products.mH.resolve_conj()).sum(-1)


def dot(one: Tensor, other: Tensor) -> Tensor:
    """The scalar product of real coordinates, for each chain."""
    return (one * other).flatten(1).sum(1)


def per_chain(values: Tensor, like: Tensor) -> Tensor:
    """View one value for each chain so that it broadcasts against `like`."""
    return values.view(-1, *[1] * (like.ndim - 1))


def random_hermitian(generator: torch.Generator, shape: Sequence[int]) -> Tensor:
    """Draws from exp(−N tr Φ² / 2), whose spectrum fills [−2, 2]."""
    return unpack(normal(generator, shape) / shape[-1] ** 0.5)


def random_unitary(generator: torch.Generator, shape: Sequence[int]) -> Tensor:
    """Unitaries that are Haar-distributed up to each column's phase, which UΛU† does not see."""
    gaussian = torch.view_as_complex(normal(generator, (*shape, 2)))
    return torch.linalg.qr(gaussian).Q


def compose(eigenvalues: Tensor, vectors: Tensor) -> Tensor:
    """U diag(λ) U†, Hermitian to the last bit."""
    return hermitian_part((vectors * eigenvalues.unsqueeze(-2)) @ vectors.mH).contiguous()


def eigh(phi: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors, always computed in double precision.

    Single-precision eigenvectors on CUDA can lose their orthogonality.

    Φ must be finite. A chain's state always is, because moves reject what is not.
    """
    values, vectors = zip(*_in_parts(torch.linalg.eigh, phi), strict=True)
    return _joined(values), _joined(vectors)


def eigvalsh(phi: Tensor) -> Tensor:
    return _joined(_in_parts(torch.linalg.eigvalsh, phi))


def _in_parts(solve: Callable[[Tensor], Any], phi: Tensor) -> list[Any]:
    phi = phi.to(torch.complex128)
    if phi.ndim == 2:
        return [solve(phi)]
    if (most := max(_LARGEST_BATCH // phi.shape[1:-2].numel(), 1)) < len(phi):
        return [solve(part) for part in phi.split(most)]
    return shared_out(lambda rows: solve(phi[rows]), len(phi), 7e-8 * phi.shape[1:].numel())


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def check_eigh(device: torch.device, n: int) -> None:
    """Refuse a build of torch whose eigenvectors are not orthonormal. Some say nothing of it."""
    phi = random_hermitian(torch.Generator(device).manual_seed(0), (2, n, n))
    values, vectors = eigh(phi)
    unit = torch.eye(n, dtype=phi.dtype, device=device)
    misfits = torch.stack([vectors.mH @ vectors - unit, compose(values, vectors) - phi])
    if not (error := float(misfits.abs().max())) < 1e-9:
        raise InputError(
            f"torch.linalg.eigh gives wrong eigenvectors on {device} (off by {error:.1g}); "
            "install another build of torch, or use run.device=cpu"
        )
