"""The target of an `EigenvalueAction`."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchmmc.actions.base import EigenvalueAction
from torchmmc.backends.compilation import Compilation
from torchmmc.errors import InputError
from torchmmc.hermitian import eigvalsh
from torchmmc.spaces.landscape import Landscape
from torchmmc.targets.domain import is_outside_domain
from torchmmc.targets.spectral import SpectralTarget
from torchmmc.targets.symmetric_function import SymmetricFunction
from torchmmc.targets.target import Target

_SCORED = 32  # up to this N, scoring many hops at once is worth its cost


class EigenvalueTarget(Target):
    action: EigenvalueAction
    spectral: SpectralTarget
    on_eigenvalues = True

    def __init__(self, action: EigenvalueAction, device: torch.device, single_force: bool) -> None:
        super().__init__(action, device, single_force)
        self.scores_hops = self.N <= _SCORED and not self._raises_at_walls()
        function = SymmetricFunction(self.action, device, lambda: eigvalsh(self.finite_probes[0]))
        self.spectral = SpectralTarget(function, self.force_dtype, self.scores_hops)

    def _raises_at_walls(self) -> bool:
        """Then each hop beyond one would take a call of its own."""
        x = torch.linspace(0.4, 0.6, self.N, dtype=torch.float64, device=self.device)
        try:
            self.action.from_eigenvalues(torch.stack([x, -x, 30 * x]))
        except Exception as error:  # the later checks have the messages
            return is_outside_domain(error)
        return False

    @cached_property
    def compilation(self) -> Compilation:
        reason = "on whole matrices each force needs their eigenvalues; sampler=eigen avoids that"
        return Compilation(self.energy, self.precise.gradient, reason=reason)

    def landscape(self, phi: Tensor, vectors: Tensor, index: int) -> Landscape:
        return self.spectral.landscape

    def formula(self, phi: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        return self.action.from_eigenvalues, torch.linalg.eigvalsh(phi).clone()

    def check_form(self) -> None:
        """A swap and a cycle generate all permutations."""
        x = eigvalsh(self.finite_probes)
        function, swap = self.spectral.landscape.action, [1, 0, *range(2, self.N)]
        for turned in (x[:, swap], x.roll(1, 1), x.flip(1)):
            if not torch.allclose(function(turned), function(x), rtol=1e-9, atol=1e-9):
                raise InputError(
                    f"{type(self.action).__name__}.from_eigenvalues is not symmetric: it changes "
                    "with the order of the eigenvalues; sort them first if you mean their ranks"
                )
