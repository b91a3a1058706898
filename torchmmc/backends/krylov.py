"""Functions of a positive operator A, applied to a vector, by Lanczos's method.

One Krylov space serves every shift of A, and so any power of it. A power needs no assumed range of
the spectrum: it is taken of the small tridiagonal matrix that stands for A in that space.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal, eigvals
from scipy.special import ellipj, ellipkm1
from torch import Tensor

from torchmmc.backends.kernels.dirac import MOST_POLES
from torchmmc.backends.kernels.lanczos import Iteration
from torchmmc.data import Array


def asking(b: Tensor, tolerance: float, most: int, shift: float, keeps: bool) -> Iteration:
    """The request to solve (A + shift) x = b, for vectors (chains, sites, entries).

    Each chain stops at its own relative residual, or gives up after the `most` iterations. Memory
    for the basis is taken only as far as it is written.
    """
    basis = b.new_empty if b.is_cuda else lambda *shape: torch.from_numpy(np.empty(shape))
    found = np.zeros((len(b), 2, most)), np.zeros(len(b), np.int64), np.ones(len(b))
    unit = b / b.flatten(1).norm(dim=1)[:, None, None]
    return Iteration(tolerance, shift, unit, basis(keeps * len(b) * most, *b.shape[1:]), *found)


def iterate(apply: Callable[[Tensor], Tensor], asked: Iteration) -> None:
    """Fill in a request by torch. The residuals are those of conjugate gradients."""
    v = before = asked.b.flatten(1)
    most, residuals, pivots = asked.tridiagonal.shape[2], asked.residuals, np.inf
    coupling, beta, going = torch.zeros_like(v[:, :1]), 0 * residuals, np.ones(len(v), bool)
    for count in range(most):
        if len(asked.basis):
            asked.basis[count * len(v) : (count + 1) * len(v)] = v.view(asked.b.shape)
        w = apply(v).addcmul_(before, coupling, value=-1)
        diagonal = (w * v).sum(1, keepdim=True)
        coupling = w.addcmul_(v, diagonal, value=-1).norm(dim=1, keepdim=True)
        asked.tridiagonal[:, :, count] = both = torch.cat([diagonal, coupling], 1).cpu().numpy()
        with np.errstate(all="ignore"):
            pivots, beta = both[:, 0] + asked.shift - beta**2 / pivots, both[:, 1]
            np.copyto(residuals, residuals * beta / pivots, where=going)
        asked.iterations[going] += 1
        going &= (residuals > asked.tolerance) & (residuals < np.inf)
        if not going.any():
            return
        before, v = v, w.div_(coupling)


class Krylov:
    """The Krylov space of each chain's vector b, from a request that has been filled in.

    Attributes:
        solved, iterations: for each chain.
    """

    def __init__(self, b: Tensor, found: Iteration) -> None:
        self.iterations, self._norms = found.iterations, b.flatten(1).norm(dim=1).tolist()
        self._basis = found.basis.view(-1, len(b), b[0].numel()).transpose(0, 1)
        self._spectra = list(map(_diagonalised, found.tridiagonal, found.iterations))
        self.solved = (found.residuals >= 0) & (found.residuals <= found.tolerance)

    @property
    def ends(self) -> Array:
        """(chains, 2): the least and the largest eigenvalue of A that the space has seen."""
        return np.array([values[[0, -1]] for values, _ in self._spectra])

    def form(self, function: Callable[[Array], Array]) -> Array:
        """b · f(A) b, or NaN where it is not solved. Its error is the square of the residual."""
        forms = [function(values) @ vectors[0] ** 2 for values, vectors in self._spectra]
        return np.where(self.solved, np.square(self._norms) * forms, np.nan)

    def applied(self, function: Callable[[Array], Array]) -> Tensor:
        """f(A) b, as (chains, ..., entries) if f gives (..., eigenvalues)."""
        own = zip(self._spectra, self._norms, self._basis, strict=True)
        return torch.stack(
            [
                basis.new_tensor(norm * function(x) * vectors[0] @ vectors.T) @ basis[: len(x)]
                for (x, vectors), norm, basis in own
            ]
        )


def _diagonalised(tridiagonal: Array, count: int) -> tuple[Array, Array]:
    """Its eigenvalues and eigenvectors. They are NaN unless it is finite and positive."""
    alphas, betas = tridiagonal[0, :count], tridiagonal[1, : count - 1]
    if np.isfinite(alphas).all() and np.isfinite(betas).all():
        values, vectors = eigh_tridiagonal(alphas, betas, check_finite=False)
        if values[0] > 0:
            return values, vectors
    return np.full(1, np.nan), np.ones((1, 1))


@lru_cache(64)
def partial_fractions(power: float, low: float, high: float, error: float) -> tuple[Array, Array]:
    """The shifts s and residues r of x^(−power) ≈ c + Σ r/(x + s), for a power between 0 and 1.

    It has the fewest terms that keep this relative error between `low` and `high`. It interpolates
    at Zolotarev's nodes, and its poles are the eigenvalues of their Loewner matrices.
    """
    grid, ratio = np.geomspace(low, high, 200), low / high
    for count in range(1, MOST_POLES + 1):
        places = (np.arange(2 * count + 1) + 0.5) * ellipkm1(ratio) / (2 * count + 1)
        nodes = low / ellipj(places, 1 - ratio)[2] ** 2
        x, middle = np.delete(nodes, count), nodes[count]
        slopes = (x**-power - middle**-power) / (x - middle)
        scale = np.outer(x[::2], x[1::2]) ** 0.5 / np.outer(slopes[::2], slopes[1::2]) ** 0.5
        pencil = [
            scale * (f[::2, None] - f[1::2]) / (x[::2, None] - x[1::2])
            for f in (x * slopes, slopes)
        ]
        shifts = np.sort(np.abs(eigvals(*pencil)))
        terms = np.column_stack([shifts / (grid[:, None] + shifts), np.ones_like(grid)])
        terms *= grid[:, None] ** power
        factors = np.linalg.lstsq(terms, np.ones_like(grid), rcond=None)[0]
        if np.abs(terms @ factors - 1).max() < error:
            break
    return shifts, shifts * factors[:-1]
