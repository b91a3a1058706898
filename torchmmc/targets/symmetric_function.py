"""Any symmetric function of the eigenvalues, with its gradient from autograd."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchmmc.actions.base import EigenvalueAction
from torchmmc.backends.system import Function
from torchmmc.spaces.walls import Walls
from torchmmc.targets.copies import copied
from torchmmc.targets.domain import nan_where_undefined

_PAIRS = 2**23  # in one call, since the function may have a term in pairs of eigenvalues


class SymmetricFunction:
    """A stand-in for a `Potential`, with none of the shortcuts that traces allow."""

    degree = 4  # sets the number of starts and cuts that a search tries
    affine = None

    def __init__(
        self, action: EigenvalueAction, device: torch.device, inside: Callable[[], Tensor]
    ) -> None:
        """`inside` gives a spectrum at which the action is finite."""
        self.action, self.N, self.device, self._inside = action, action.N, device, inside

    @cached_property
    def walls(self) -> Walls:
        return Walls.found(self.of_eigenvalues, self._inside())

    def to_trace(self) -> Function:
        """The function of a copy of the action, so that a trace leaves no mark on it."""
        action = copied(self.action, self.device, torch.float64)
        return SymmetricFunction(action, self.device, self._inside).of_eigenvalues

    def _batched(self, function: Callable[[Tensor], Tensor], x: Tensor, *shape: int) -> Tensor:
        parts = x.split(max(_PAIRS // self.N**2, 1))
        results = [nan_where_undefined(function, part, shape) for part in parts]
        return results[0] if len(results) == 1 else torch.cat(results)

    def of_eigenvalues(self, eigenvalues: Tensor) -> Tensor:
        function = self.action.from_eigenvalues
        return self._batched(lambda x: function(x.clone()).double(), eigenvalues)

    def eigenvalue_gradient(self, eigenvalues: Tensor) -> Tensor:
        def gradient(x: Tensor) -> Tensor:
            with torch.enable_grad():
                action = self.action.from_eigenvalues((x := x.detach().requires_grad_()).clone())
                return torch.autograd.grad(action.sum(), x)[0]

        return self._batched(gradient, eigenvalues, self.N).nan_to_num(0)

    def after_hops(self, eigenvalues: Tensor, index: Tensor, places: Tensor) -> Tensor:
        """See `Landscape.after_hops`."""
        mover = torch.nn.functional.one_hot(index, self.N).bool().unsqueeze(2)
        spectra = torch.where(mover, places[:, None, :, None], eigenvalues[:, None, None])
        return self.of_eigenvalues(spectra.flatten(0, 2)).view(spectra.shape[:3])
