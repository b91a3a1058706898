"""The term of an action's fermions, from the dense matrix of their operator."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.actions.fermions import Fermions
from torchmmc.actions.supersymmetric import Supersymmetric
from torchmmc.backends.compiled import Compiled, Runner
from torchmmc.backends.cuda.nvrtc import CardError
from torchmmc.compiler.rows import NotCompiled
from torchmmc.spaces.base import Space
from torchmmc.targets.copies import copied
from torchmmc.targets.formula import Formula
from torchmmc.targets.operators import Trial

_MOST_ENTRIES = 2**22  # of the matrices M that are factorised together
_ROUNDING = 1e-6


class Determinant(Formula):
    """−log |det(M)^power|, or that of the Pfaffian.

    Args:
        softening: with this ε, M†M + ε² stands for M†M. Such a term only steers trajectories.
    """

    def __init__(self, action: Action, space: Space, softening: float = 0.0) -> None:
        super().__init__(action, space)
        self.fermions, self.softening = cast(Fermions, action._fermions), softening
        self._runner: Runner | None = None
        self.fermions.require_memory()

    @property
    def what(self) -> str:
        return f"{self.name}.dirac"

    def _of(self, action: Action, phi: Tensor) -> Tensor:
        matrix = action._fermion_matrix(phi)
        if not self.softening:
            return -self.fermions.log_modulus(matrix)
        unit = torch.eye(self.fermions.width, dtype=phi.dtype, device=phi.device)
        return -self.fermions.log_modulus(matrix.mH @ matrix + self.softening**2 * unit) / 2

    def _in_parts(self, function: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        """The operator gets a copy of the matrices for each column of M."""
        entries = self.fermions.width * (self.fermions.width + batch.shape[1:].numel())
        return torch.cat(list(map(function, batch.split(_MOST_ENTRIES // entries + 1))))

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

    def changes_sign_near(self, phi: Tensor) -> bool:
        """Whether the determinant or Pfaffian is real, and has both signs around these matrices."""
        around = [phi, phi / 3, 3 * phi, *((phi + k * phi.roll(1, 0)) / 2**0.5 for k in (1, -1))]
        sign = partial(self.fermions.sign, by_trace=self._by_trace)
        signs = self._of_matrix(sign, torch.cat(around))
        signs = (signs / signs[0]).nan_to_num(0, 0, 0)
        return bool(signs.imag.abs().median() < _ROUNDING and signs.real.min() < 0)

    def _of_matrix(self, function: Callable[[Tensor], Tensor], phi: Tensor) -> Tensor:
        return self._in_parts(lambda part: function(self._matrix(part)), phi)

    def compile_matrix(self, compiled: Compiled, example: Tensor) -> None:
        """Give the matrix a program of its own, since a user's operator is slow to build it."""
        action = copied(self.action, self.space.device, torch.float64)

        def entries(points: Tensor) -> Tensor:
            return torch.view_as_real(action._fermion_matrix(self.space.unpack(points)))

        with suppress(NotCompiled, CardError):
            self._runner = compiled.runner_of(entries, example)

    def _matrix(self, phi: Tensor) -> Tensor:
        """M. A program's is used only if it is torch's for the first of the chains."""
        if self._runner:
            width, expected = self.fermions.width, self.action._fermion_matrix(phi[:1])[0]
            entries = self._runner(self.space.pack(phi), 2 * width**2)
            found = torch.view_as_complex(entries.view(-1, width, width, 2))
            if (found[0] - expected).norm() <= _ROUNDING * expected.norm():
                return found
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
