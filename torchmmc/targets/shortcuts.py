"""Formulas whose form allows a shortcut: of traces, of eigenvalues, or with a Laplacian."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchmmc.actions.base import EigenvalueAction, PackedAction, TraceAction
from torchmmc.actions.scalar_field import ScalarField
from torchmmc.backends.system import Function
from torchmmc.errors import InputError
from torchmmc.hermitian import eigvalsh
from torchmmc.spaces.landscape import Landscape
from torchmmc.spaces.terms import Term
from torchmmc.spaces.traces import Powers, matrix_traces
from torchmmc.targets.domain import is_outside_domain
from torchmmc.targets.formula import Formula
from torchmmc.targets.potential import Potential
from torchmmc.targets.symmetric_function import SymmetricFunction

_LARGEST_SCORED = 32  # up to this N, scoring many hops at once is worth its cost


class SpectralTerm(Term):
    """S as a function of the eigenvalues."""

    def __init__(self, potential: Potential | SymmetricFunction, scores_hops: bool) -> None:
        self.potential = potential
        scores = potential.after_hops if scores_hops else None
        self.landscape = Landscape(potential.of_eigenvalues, scores)

    def energy(self, points: Tensor) -> Tensor:
        return self.potential.of_eigenvalues(points)

    def gradient(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        return self.potential.eigenvalue_gradient(points)

    def to_trace(self) -> Function:
        return self.potential.to_trace()

    def why_not_compiled(self) -> str:
        return ""


def _trace_gradient(potential: Potential, packed: Tensor) -> Tensor:
    """The chain rule: autograd's ∂S/∂t_k times ∂t_k/∂Φ = kΦ^(k−1)."""
    powers = Powers(packed, potential.degree)
    return powers.gradient(potential.slopes(powers.traces().double()))


class TraceFormula(Formula):
    """The formula of a `TraceAction`, or of a Dirac ensemble of one matrix."""

    action: TraceAction

    @cached_property
    def potential(self) -> Potential:
        return Potential(self.action, self.space.device)

    def energy(self, points: Tensor) -> Tensor:
        n = self.space.N
        powers = Powers(points.double().reshape(-1, n, n), self.potential.degree)
        return self.potential.function(powers.traces())

    def gradient(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        plain = points.to(dtype).reshape(-1, self.space.N, self.space.N)
        return _trace_gradient(self.potential, plain).view(points.shape)

    def _gains_by_compiling(self) -> bool:
        return self.space.N <= 110

    def written(self, phi: Tensor) -> tuple[Function, Tensor]:
        traces = matrix_traces(phi.reshape(-1, *phi.shape[-2:]), self.potential.degree)
        return self.potential.function, traces

    def _some_values(self) -> Tensor:
        return self.action.from_traces(self.space.identity.new_ones(1, self.action.degree + 1))

    def of_eigenvalues(self, target: Any) -> SpectralTerm:
        if not any(self.action.traceless):
            return SpectralTerm(self.potential, scores_hops=True)
        return SpectralTerm(Potential(self.action, self.space.device, free_trace=True), True)


class EigenvalueFormula(Formula):
    """The formula of an `EigenvalueAction`."""

    action: EigenvalueAction

    def written(self, phi: Tensor) -> tuple[Function, Tensor]:
        return self.action.from_eigenvalues, torch.linalg.eigvalsh(phi).clone()

    def _some_values(self) -> Tensor:
        return self.action.from_eigenvalues(self._usual[None])

    @property
    def _usual(self) -> Tensor:
        return torch.linspace(0.4, 0.6, self.space.N, dtype=torch.float64, device=self.space.device)

    def of_eigenvalues(self, target: Any) -> SpectralTerm:
        function = SymmetricFunction(
            self.action, self.space.device, lambda: eigvalsh(target.finite_probes[0])
        )
        return SpectralTerm(
            function, self.space.N <= _LARGEST_SCORED and not self._raises_at_walls()
        )

    def _raises_at_walls(self) -> bool:
        """Whether it raises beyond a wall, so that each hop there takes a call of its own."""
        try:
            self.action.from_eigenvalues(torch.stack([k * self._usual for k in (1, -1, 30)]))
        except Exception as error:  # the later checks have the messages
            return is_outside_domain(error)
        return False

    def check_form(self, target: Any) -> None:
        """Refuse a function that a swap or a cycle of the eigenvalues changes."""
        x, function = eigvalsh(target.finite_probes), self.of_eigenvalues(target).energy
        for turned in (x[:, [1, 0, *range(2, self.space.N)]], x.roll(1, 1), x.flip(1)):
            if not torch.allclose(function(turned), function(x), rtol=1e-9, atol=1e-9):
                raise InputError(
                    f"{self.name}.from_eigenvalues is not symmetric: it changes with the order of "
                    "the eigenvalues; sort them first if you mean their ranks"
                )


class PackedFormula(Formula):
    """The formula of an action that is written for packed matrices."""

    action: PackedAction

    def energy(self, points: Tensor) -> Tensor:
        return self.action.of_packed(self.space.physical(points.double()))

    def gradient(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        x = points.detach().to(dtype).requires_grad_()
        with torch.enable_grad():
            action = self._action_in(dtype).of_packed(self.space.physical(x))
            return torch.autograd.grad(action.sum(), x)[0]

    def _gains_by_compiling(self) -> bool:
        return self.space.count**2 * self.space.N**3 < 2**20


class ScalarFieldFormula(Formula):
    """The formula of a Laplacian plus a function of the traces."""

    action: ScalarField

    @cached_property
    def potential(self) -> Potential:
        return Potential(self.action, self.space.device, "potential")

    def energy(self, points: Tensor) -> Tensor:
        traces = Powers(x := points.double(), self.potential.degree).traces()
        return self.action.stencil.form(x) + self.potential.function(traces)

    def gradient(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        kinetic = self._action_in(dtype).stencil(x := points.to(dtype))
        return _trace_gradient(self.potential, x).add_(kinetic, alpha=2)

    def _gains_by_compiling(self) -> bool:
        return self.space.N <= 160

    def landscape(self, vectors: Tensor) -> Landscape:
        form = self.action.stencil.in_eigenbasis(vectors)

        def kinetic(eigenvalues: Tensor) -> tuple[Tensor, Tensor]:
            pull = (form * eigenvalues.unsqueeze(1)).sum(-1)
            return (pull * eigenvalues).sum(-1), pull

        def action(eigenvalues: Tensor) -> Tensor:
            return kinetic(eigenvalues)[0] + self.potential.of_eigenvalues(eigenvalues)

        def after_hops(eigenvalues: Tensor, movers: Tensor, places: Tensor) -> Tensor:
            before, pull = kinetic(eigenvalues)
            shift = places.unsqueeze(1) - eigenvalues.gather(1, movers).unsqueeze(2)
            stiffness = form.diagonal(dim1=1, dim2=2).gather(1, movers).unsqueeze(2)
            change = shift * (2 * pull.gather(1, movers).unsqueeze(2) + stiffness * shift)
            potential = self.potential.after_hops(eigenvalues, movers, places)
            return before[:, None, None] + change + potential

        return Landscape(action, after_hops)
