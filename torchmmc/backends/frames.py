"""Gaussian coordinates around known vacua, shared by jumps and by HMC on the eigenvalues."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor


class VacuumFrames:
    """K minima (K, N) of A, ascending, with the Cholesky factors L of their Hessians H = LLᵀ."""

    def __init__(self, minima: Tensor, factors: Tensor) -> None:
        self.minima = minima
        self.factors = factors
        self.operators: dict[Any, Any] = {}  # which the masses keep here
        identity = torch.eye(minima.shape[1], dtype=minima.dtype, device=minima.device)
        self.inverse_factors = torch.linalg.solve_triangular(factors, identity, upper=False)
        self.log_determinants = factors.diagonal(dim1=1, dim2=2).log().sum(1)

    @cached_property
    def covariances(self) -> Tensor:
        """H⁻¹ of each vacuum."""
        return self.inverse_factors.mT @ self.inverse_factors

    def power(self, exponent: float) -> Tensor:
        """H, Lᵀ, its inverse or H⁻¹ of each vacuum, for the exponents 1, ½, −½ and −1."""
        if exponent > 0:
            return self.factors @ self.factors.mT if exponent == 1 else self.factors.mT
        return self.covariances if exponent == -1 else self.inverse_factors.mT

    def nearest(self, ascending: Tensor) -> Tensor:
        """(chains,): the vacuum that each spectrum is in."""
        if len(self.minima) == 1:
            return ascending.new_zeros(len(ascending), dtype=torch.int64)
        return (ascending.unsqueeze(1) - self.minima).square().sum(2).argmin(1)

    def holds(self, index: Tensor, eigenvalues: Tensor) -> Tensor:
        """Whether each spectrum is ascending and in the vacuum `index`."""
        return (eigenvalues.diff(dim=1) > 0).all(1) & (self.nearest(eigenvalues) == index)


def each_times(rows: Tensor, matrices: Tensor, index: Tensor) -> Tensor:
    """rows[c] @ matrices[index[c]]. Taking all products is faster than gathering matrices."""
    if len(matrices) == 1:
        return rows @ matrices[0]
    products = torch.bmm(rows.expand(len(matrices), -1, -1), matrices)
    return products.gather(0, index[None, :, None].expand(1, *rows.shape))[0]
