"""Checks of the operator that a user gives to fermions. They need no dense matrix."""

from typing import Any, cast

import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.actions.fermions import Fermions
from torchmmc.errors import InputError
from torchmmc.hermitian import random_unitary
from torchmmc.machine import CPU
from torchmmc.randomness import normal

_SIZES = (1e-3, 1j, 1e3)  # the factors by which an operator must be linear
_ROUNDING = 1e-6


class Trial:
    """An action's `dirac` at some matrices, on two random vectors for each."""

    def __init__(self, action: Action, phi: Tensor) -> None:
        self.fermions, self.dirac = cast(Fermions, action._fermions), cast(Any, action).dirac
        self.phi, self.what = phi, f"{type(action).__name__}.dirac"
        self.generator = torch.Generator(CPU).manual_seed(0)
        noise = normal(self.generator, (2, len(phi), self.fermions.width, 2))
        self.one, self.other = torch.view_as_complex(noise).to(phi.device)

    def image(self, vectors: Tensor, phi: Tensor | None = None) -> Tensor:
        own = self.phi[-len(vectors) :] if phi is None else phi
        return self.fermions.image(self.dirac, own.clone(), vectors.clone())

    def is_that_of(self, matrix: Tensor) -> bool:
        return _agree((matrix @ self.one[..., None])[..., 0], self.image(self.one))

    def require_linear(self) -> None:
        one, other = self.image(self.one), self.image(self.other)
        pairs = [(self.image(k * self.one + self.other), k * one + other) for k in _SIZES]
        if not all(_agree(*pair) for pair in [*pairs, (self.image(self.one[1:]), one[1:])]):
            raise InputError(
                f"{self.what} is not linear in psi, or it mixes the chains; it may not conjugate "
                "psi, add a constant, or sum over the first axis"
            )

    def pairs_by_trace(self, must: bool = False) -> bool:
        """Whether it is antisymmetric in the form tr ψMχ, and not in the sum over the entries."""
        vectors = torch.stack([self.one, self.other], 2)
        images = torch.stack([self.image(self.one), self.image(self.other)], 2)
        for by_trace in [True] * self.fermions.are_matrices + [False] * (not must):
            form = vectors.mT @ (self.fermions.under_the_trace(images) if by_trace else images)
            if _agree(form, -form.mT):
                return by_trace
        product = "the trace" if must else "the sum over all entries, or the trace for matrices"
        raise InputError(
            f"{self.what} is not antisymmetric, so it has no Pfaffian: ψ·Mχ must be −χ·Mψ, where "
            f"the product is {product}"
        )

    def require_covariant(self) -> None:
        u = random_unitary(self.generator, self.phi.shape[-2:]).to(self.phi.device)
        psi = normal(self.generator, (len(self.phi), *self.fermions.shape)).to(self.phi)
        turned = self.dirac(u @ self.phi @ u.mH, u @ psi @ u.mH)
        if not _agree(turned, u @ self.dirac(self.phi.clone(), psi).to(u) @ u.mH):
            raise InputError(
                f"{self.what} does not turn with X → UXU† and ψ → UψU†, so it cannot be gauged; "
                "make it covariant, or use gauged=False"
            )


def _agree(one: Tensor, other: Tensor) -> bool:
    return bool((one - other).norm() <= _ROUNDING * other.norm())
