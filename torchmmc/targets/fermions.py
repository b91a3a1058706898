"""The term of an action's fermions, from the dense matrix of their operator."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.actions.fermions import Fermions
from torchmmc.actions.supersymmetric import Supersymmetric
from torchmmc.spaces.base import Space
from torchmmc.targets.formula import Formula
from torchmmc.targets.operators import Trial
from torchmmc.targets.site_operator import SiteOperator
from torchmmc.threads import shared_out

_MOST_ENTRIES = 2**22  # of the matrices M that are factorised together
_ROUNDING = 1e-6
_BLOCK = 96  # rows of M†M that are computed together
_WIDEST_INVERTED = 128  # the widest that is compiled; about there pseudofermions catch up
_SECONDS = 1e-10  # of a factorisation, for each cube of the width


class Determinant(Formula):
    """−log |det(M)^power|, or that of the Pfaffian.

    Args:
        softening: with this ε, M†M + ε² stands for M†M. Such a term only steers trajectories.

    Attributes:
        local: the operator, once the target has been compiled.
    """

    def __init__(self, action: Action, space: Space, softening: float = 0.0) -> None:
        super().__init__(action, space)
        self.fermions, self.softening = cast(Fermions, action._fermions), softening
        self.local: SiteOperator | None = None
        self.fermions.require_memory()

    @property
    def what(self) -> str:
        return f"{self.name}.dirac"

    @property
    def needs_pseudofermions(self) -> bool:
        """Whether they give a cheaper force than the inverse of M does."""
        return self.fermions.width > _WIDEST_INVERTED and self.fermions.power > 0

    def _of(self, action: Action, phi: Tensor) -> Tensor:
        if self.needs_pseudofermions and action is self.action and not phi.requires_grad:
            return -self._of_matrix(self.fermions.log_modulus, phi)
        matrix = action._fermion_matrix(phi)
        if not self.softening:
            return -self.fermions.log_modulus(matrix)
        unit = torch.eye(self.fermions.width, dtype=phi.dtype, device=phi.device)
        return -self.fermions.log_modulus(matrix.mH @ matrix + self.softening**2 * unit) / 2

    def _in_parts(self, function: Callable[..., Tensor], batch: Tensor, *others: Tensor) -> Tensor:
        """The operator gets a copy of the matrices for each column of M."""
        entries = self.fermions.width * (self.fermions.width + batch.shape[1:].numel())
        parts = (each.split(_MOST_ENTRIES // entries + 1) for each in (batch, *others))
        return torch.cat(list(map(function, *parts)))

    def energy(self, points: Tensor) -> Tensor:
        return self._in_parts(super().energy, points)

    def gradient(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        return self._in_parts(partial(super().gradient, dtype=dtype), points)

    @property
    def has_a_phase(self) -> bool:
        own = isinstance(self.action, Supersymmetric) and not self.action._has_a_phase
        return bool(self.fermions.power) and not own

    def phase(self, phi: Tensor) -> Tensor:
        return self._of_matrix(partial(self.fermions.phase, by_trace=self._by_trace), phi)

    def singular_values(self, phi: Tensor) -> Tensor:
        return self._of_matrix(torch.linalg.svdvals, phi)

    def log_softened(self, points: Tensor, scales: Tensor) -> Tensor:
        """log det(s²M†M + 1), for the `scales` s (chains, 1). It is NaN if M is not finite."""

        def of_matrix(matrix: Tensor, own: Tensor) -> Tensor:
            squared = torch.zeros_like(matrix)
            for k in range(0, len(matrix[0]), _BLOCK):  # only the lower triangle is read
                rows, end = slice(k, k + _BLOCK), k + _BLOCK
                squared[:, rows, :end] = matrix[..., rows].mH @ matrix[..., :end]
            squared.mul_(own[..., None] ** 2).diagonal(0, 1, 2).add_(1)
            factor, failed = torch.linalg.cholesky_ex(squared)
            return 2 * factor.diagonal(0, 1, 2).real.log().sum(1).where(failed == 0, torch.nan)

        x, sound = self._screened(points.double())
        logs = self._of_matrix(of_matrix, self.space.physical(self.space.unpack(x)), scales)
        return logs.where(sound, torch.nan)

    def changes_sign_near(self, phi: Tensor) -> bool:
        """Whether the determinant or Pfaffian is real, and has both signs around these matrices."""
        around = [phi, phi / 3, 3 * phi, *((phi + k * phi.roll(1, 0)) / 2**0.5 for k in (1, -1))]
        sign = partial(self.fermions.sign, by_trace=self._by_trace)
        signs = self._of_matrix(sign, torch.cat(around))
        signs = (signs / signs[0]).nan_to_num(0, 0, 0)
        return bool(signs.imag.abs().median() < _ROUNDING and signs.real.min() < 0)

    def _of_matrix(self, function: Callable[..., Tensor], phi: Tensor, *others: Tensor) -> Tensor:
        """A function of M and of more for each chain. Threads share out its factorisations."""

        def of_part(phi: Tensor, *others: Tensor) -> Tensor:
            given, seconds = (self._matrix(phi), *others), _SECONDS * self.fermions.width**3
            parts = shared_out(
                lambda rows: function(*(each[rows] for each in given)),
                len(phi),
                seconds * phi.is_cpu,
            )
            return torch.cat(parts)

        return self._in_parts(of_part, phi, *others)

    def _matrix(self, phi: Tensor) -> Tensor:
        """M. torch is slow to build a user's, so a program does if its result is right."""
        if self.local and not isinstance(self.action, Supersymmetric) and self.local.is_compiled:
            matrix, trial = self.local.matrix(self.space.pack(phi)), Trial(self.action, phi)
            if trial.is_that_of(matrix):
                return matrix
        return self.action._fermion_matrix(phi)

    @cached_property
    def _by_trace(self) -> bool:
        """Whether a Pfaffian is of the form tr ψMχ, and not of the sum over the entries."""
        if not self.fermions.pfaffian or isinstance(self.action, Supersymmetric):
            return self.fermions.pfaffian
        return Trial(self.action, self.space.physical(self.space.probes())).pairs_by_trace()

    def check_form(self, target: Any) -> None:
        """Refuse an operator that its matrix does not describe."""
        if not isinstance(self.action, Supersymmetric):
            Trial(self.action, self.space.physical(target.finite_probes)).require_linear()
        _ = self._by_trace


class BosonicFormula(Formula):
    """The formula of a built-in model without its fermions, which are a term of their own."""

    def _of(self, action: Action, phi: Tensor) -> Tensor:
        return cast(Supersymmetric, action)._bosonic(phi)
