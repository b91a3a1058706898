"""Traces of powers, and polynomials, of packed Hermitian matrices and of eigenvalues."""

import itertools

import torch
from torch import Tensor

from torchmmc.hermitian import trace


class Powers:
    """Φ, Φ², … up to half the degree, packed, for a batch (B, N, N).

    They give every trace up to the degree, and the force needs only the products that are left:
    a quartic force takes two in all, each done as two real products.
    """

    def __init__(self, packed: Tensor, degree: int) -> None:
        self.degree = degree
        self.powers = [packed]
        if degree > 2:
            self.real = (packed + packed.mT).mul_(0.5).contiguous()
            self.imaginary = packed - self.real
        while 2 * len(self.powers) < degree:
            self.powers.append(self._times(self.powers[-1]))

    def _times(self, other: Tensor) -> Tensor:
        """Φ times a packed matrix that commutes with it."""
        return torch.bmm(self.real, other).baddbmm_(self.imaginary, other.mT)

    def traces(self) -> Tensor:
        """tr Φ^k for k = 0 … degree, of shape (B, degree + 1)."""
        first = trace(self.powers[0])
        higher = [
            (self.powers[k // 2 - 1] * self.powers[(k - 1) // 2]).sum((-2, -1))
            for k in range(2, self.degree + 1)
        ]
        return torch.stack([torch.full_like(first, self.powers[0].shape[-1]), first, *higher], -1)

    def gradient(self, slopes: Tensor) -> Tensor:
        """The packed gradient of Σ slopes[:, k] tr Φ^k, a polynomial in Φ, by Horner's rule."""
        terms = derivative(slopes).to(self.powers[0].dtype)[..., None, None].unbind(1)
        start = self.degree - 1 - len(self.powers)
        result = self.powers[0] * terms[start + 1]
        for power, term in zip(self.powers[1:], terms[start + 2 :], strict=True):
            result.addcmul_(power, term)
        for k in range(start, -1, -1):
            result.diagonal(dim1=-2, dim2=-1).add_(terms[k][..., 0])
            if k:
                result = self._times(result)
        return result


def matrix_traces(phi: Tensor, degree: int) -> Tensor:
    """(..., degree + 1): tr Φ^k of Hermitian matrices (..., N, N), from half of the powers."""
    powers = list(itertools.accumulate([phi] * ((degree + 1) // 2), torch.matmul))
    first = trace(phi).real
    higher = [(powers[k // 2 - 1] * powers[(k - 1) // 2].mT) for k in range(2, degree + 1)]
    sums = [entries.real.sum((-2, -1)) for entries in higher]
    return torch.stack([torch.full_like(first, phi.shape[-1]), first, *sums], -1)


def monomials(x: Tensor, degree: int) -> Tensor:
    """(degree + 1, *x.shape): x^k for k = 0 … degree."""
    powers = x.new_ones(degree + 1, *x.shape)
    for previous, power in itertools.pairwise(powers.unbind()):
        torch.mul(previous, x, out=power)
    return powers


def power_sums(eigenvalues: Tensor, degree: int) -> Tensor:
    """(..., degree + 1): tr Φ^k from the eigenvalues (..., N)."""
    return monomials(eigenvalues, degree).sum(-1).movedim(0, -1)


def derivative(coefficients: Tensor) -> Tensor:
    """The coefficients of a polynomial's derivative; both start at the constant."""
    count = coefficients.shape[-1]
    orders = torch.arange(1, count, dtype=coefficients.dtype, device=coefficients.device)
    return coefficients[..., 1:] * orders


def evaluate(coefficients: Tensor, x: Tensor) -> Tensor:
    """One polynomial (B, terms) for each row of x (B, n)."""
    *lower, result = coefficients.unsqueeze(-1).unbind(-2)
    for term in reversed(lower):
        result = torch.addcmul(term, result, x)
    return result.expand_as(x)
