"""The target of an `EigenvalueAction`."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchmmc.actions.base import EigenvalueAction
from torchmmc.errors import InputError
from torchmmc.hermitian import eigvalsh
from torchmmc.kernels.walls import Walls
from torchmmc.targets.domain import nan_where_undefined
from torchmmc.targets.general import Target
from torchmmc.targets.landscape import Landscape
from torchmmc.targets.spectral import SpectralTarget

_PAIRS = 2**23  # in one call, since the function may have a term in pairs of eigenvalues
_SCORED = 32  # up to this N, scoring many hops at once is worth its cost


class SymmetricFunction:
    """It stands in for a `Potential`, with none of the shortcuts that traces allow."""

    degree = 4  # sets the number of starts and cuts that a search tries
    affine = None

    def __init__(self, target: "EigenvalueTarget") -> None:
        self.target, self.N, self.device = target, target.N, target.device

    @cached_property
    def walls(self) -> Walls:
        return Walls.found(self.of_eigenvalues, eigvalsh(self.target.finite_probes[0]))

    def _batched(self, function: Callable[[Tensor], Tensor], x: Tensor, *shape: int) -> Tensor:
        parts = x.split(max(_PAIRS // self.N**2, 1))
        results = [nan_where_undefined(function, part, shape) for part in parts]
        return results[0] if len(results) == 1 else torch.cat(results)

    def of_eigenvalues(self, eigenvalues: Tensor) -> Tensor:
        function = self.target.action.from_eigenvalues
        return self._batched(lambda x: function(x.clone()).double(), eigenvalues)

    def eigenvalue_gradient(self, eigenvalues: Tensor) -> Tensor:
        def gradient(x: Tensor) -> Tensor:
            with torch.enable_grad():
                action = self.target.action.from_eigenvalues(x := x.detach().requires_grad_())
                return torch.autograd.grad(action.sum(), x)[0]

        return self._batched(gradient, eigenvalues, self.N).nan_to_num(0)

    def after_hops(self, eigenvalues: Tensor, index: Tensor, places: Tensor) -> Tensor:
        """See `Landscape.after_hops`."""
        mover = torch.nn.functional.one_hot(index, self.N).bool().unsqueeze(2)
        spectra = torch.where(mover, places[:, None, :, None], eigenvalues[:, None, None])
        return self.of_eigenvalues(spectra.flatten(0, 2)).view(spectra.shape[:3])


class EigenvalueTarget(Target):
    action: EigenvalueAction
    spectral: SpectralTarget
    on_eigenvalues = True

    def __init__(self, action: EigenvalueAction, device: torch.device, single_force: bool) -> None:
        super().__init__(action, device, single_force)
        self.scores_hops = self.N <= _SCORED
        self.spectral = SpectralTarget(SymmetricFunction(self), self.force_dtype, self.scores_hops)

    def landscape(self, phi: Tensor, vectors: Tensor, index: int) -> Landscape:
        return self.spectral.landscape

    def formula(self, phi: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        return self.action.from_eigenvalues, torch.linalg.eigvalsh(phi)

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
