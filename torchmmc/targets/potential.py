"""A function of the traces, with its derivatives from autograd."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmmc.backends.system import Function
from torchmmc.machine import CPU
from torchmmc.randomness import normal
from torchmmc.spaces.traces import derivative, monomials, power_sums
from torchmmc.spaces.walls import Walls
from torchmmc.targets.copies import copied


class Potential:
    """An action's function f(t), where t (B, degree + 1) is float64 and t[:, k] = tr Φ^k.

    Args:
        method: the name of f.
        free_trace: whether to add the weight of a trace that the model lacks.
    """

    walls = Walls()

    def __init__(
        self,
        action: Any,
        device: torch.device,
        method: str = "from_traces",
        free_trace: bool = False,
    ) -> None:
        self.action, self.device, self._options = action, device, (method, free_trace)
        self.N, self.degree = action.N, action.degree

    def function(self, t: Tensor) -> Tensor:
        method, free_trace = self._options
        values: Tensor = getattr(self.action, method)(t.clone())  # it may change its argument
        return values + t[..., 1] ** 2 / 2 if free_trace else values

    def to_trace(self) -> Function:
        """The function of a copy of the action, so that a trace leaves no mark on this one."""
        action = copied(self.action, self.device, torch.float64)
        return Potential(action, self.device, *self._options).of_eigenvalues

    def of_eigenvalues(self, eigenvalues: Tensor) -> Tensor:
        return self.function(power_sums(eigenvalues, self.degree))

    def eigenvalue_gradient(self, eigenvalues: Tensor) -> Tensor:
        powers = monomials(eigenvalues, self.degree)
        weights = derivative(self.slopes(powers.sum(2).T))
        return (weights.T.unsqueeze(2) * powers[:-1]).sum(0)

    def after_hops(self, eigenvalues: Tensor, index: Tensor, places: Tensor) -> Tensor:
        """See `Landscape.after_hops`."""
        powers = monomials(eigenvalues, self.degree)
        rest = powers.sum(-1, keepdim=True) - monomials(eigenvalues.gather(1, index), self.degree)
        traces = rest.unsqueeze(-1) + monomials(places, self.degree).unsqueeze(-2)
        return self.function(traces.flatten(1).T).view(traces.shape[1:])

    def slopes(self, t: Tensor) -> Tensor:
        """∂f/∂t_k, (B, degree + 1)."""
        if self.affine is None:
            return self._differentiate(t)[0].nan_to_num(0)
        return torch.addmm(self.affine[0], t, self.affine[1])

    def curvatures(self, t: Tensor) -> Tensor:
        """∂²f/∂t_k∂t_l, (B, degree + 1, degree + 1)."""
        if self.affine is None:
            return self._differentiate(t, twice=True)[1]
        return self.affine[1].expand(len(t), -1, -1)

    @cached_property
    def affine(self) -> tuple[Tensor, Tensor] | None:
        """(a, B) with slopes = a + tB, if f is at most quadratic in the traces.

        Most actions are, and then autograd need run only once: for a small batch its overhead
        rivals the matrix products. In HMC a wrong guess would cost only acceptance. A search
        for minima must ask whether it is `refuted_at` its own points.
        """
        spread = normal(torch.Generator(CPU).manual_seed(0), (13, self.N + 1))
        scales = torch.logspace(-1.5, 1.5, 13, dtype=torch.float64, device=CPU)[:, None]
        t = power_sums(scales * (spread[:, 1:] + spread[:, :1]), self.degree).to(self.device)
        slopes, curvatures = self._differentiate(t, twice=True)
        offset = slopes[0] - t[0] @ curvatures[0]
        return (offset, curvatures[0]) if _fits(offset, curvatures[0], t, slopes) else None

    def refuted_at(self, t: Tensor) -> bool:
        """Whether `affine` has turned out wrong at these traces. It is then given up."""
        t = t[t.abs().amax(1) < 1e100]
        if self.affine is None or _fits(*self.affine, t, self._differentiate(t)[0]):
            return False
        self.affine = None
        return True

    def _differentiate(self, t: Tensor, twice: bool = False) -> tuple[Tensor, Tensor]:
        t = t.detach().requires_grad_()
        with torch.enable_grad():
            slopes = _gradient(self.function(t), t, keep_graph=twice)
            if not twice:
                return slopes, slopes
            rows = [_gradient(slope, t, keep_graph=True) for slope in slopes.unbind(-1)]
        return slopes.detach(), torch.stack(rows, 1).detach()


def _fits(offset: Tensor, curvature: Tensor, t: Tensor, slopes: Tensor) -> bool:
    error = (torch.addmm(offset, t, curvature) - slopes).abs()
    return bool((error <= 1e-10 * (offset.abs() + t.abs() @ curvature.abs()))[:, 1:].all())


def _gradient(values: Tensor, t: Tensor, keep_graph: bool) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(t)
    return torch.autograd.grad(values.sum(), t, create_graph=keep_graph, materialize_grads=True)[0]
