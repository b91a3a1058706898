"""Newton's method for the free energy of the eigenvalues, on a batch of starts."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.kernels.repulsion import inverse_differences, log_repulsion
from torchmmc.kernels.traces import derivative, evaluate, monomials, power_sums
from torchmmc.kernels.walls import Walls
from torchmmc.machine import CPU
from torchmmc.targets.general import Target
from torchmmc.targets.potential import Potential

_ITERATIONS = 200
_DECREMENT = 1e-8  # the fall in A that a further Newton step may still promise
_RUNAWAY = 1e12
_BATCH_ENTRIES = 2**22


class LogGas:
    """A for n ascending points (B, n) that stand for N/n eigenvalues each; exact at n = N.

    Its `value` has the walls' barrier too, so that the minima are those in their free coordinates.
    """

    def __init__(self, potential: Any, n: int) -> None:
        self.potential, self.walls = potential, potential.walls
        self.n = n
        self.charge: float = potential.N / n

    def traces(self, x: Tensor) -> Tensor:
        return self.charge * power_sums(x, self.potential.degree)

    def action(self, x: Tensor) -> Tensor:
        return cast(Tensor, self.potential.function(self.traces(x)))

    def action_derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        traces = self.traces(x)
        force = self.charge * derivative(self.potential.slopes(traces))
        lower = monomials(x, self.potential.degree)[:-1].movedim(0, -1)
        jacobian = self.charge * derivative(torch.nn.functional.pad(lower, (1, 0)))
        hessian = jacobian @ self.potential.curvatures(traces)[:, 1:, 1:] @ jacobian.mT
        hessian.diagonal(dim1=1, dim2=2).add_(evaluate(derivative(force), x))
        return evaluate(force, x), hessian

    def felt(self, minimum: Array) -> tuple[Callable[[Array], Array], float]:
        """What S is to one more eigenvalue, against its place; and how far its wells may lie."""
        slopes = self.potential.slopes(self.traces(torch.from_numpy(minimum)[None]))[0].numpy()
        potential = np.polynomial.Polynomial(np.nan_to_num(slopes))
        turning = potential.deriv().trim().roots().real
        return potential, float(np.abs(np.append(turning, minimum)).max())

    def value(self, x: Tensor) -> Tensor:
        value = self.action(x) - self.charge**2 * log_repulsion(x)
        return value + self.charge * self.walls.barrier(x) if self.walls else value

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (B, n) and the Hessian (B, n, n)."""
        gradient, hessian = self.action_derivatives(x)
        inverse, (slope, bend) = inverse_differences(x), self.walls.barrier_derivatives(x)
        gradient = gradient + self.charge * (slope - 2 * self.charge * inverse.sum(2))
        pairs = inverse.square_().mul_(2 * self.charge**2)
        hessian.diagonal(dim1=1, dim2=2).add_(pairs.sum(2) + self.charge * bend)
        return gradient, hessian.sub_(pairs)

    def minimise(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The points reached, and ½ log det of the Hessian there; NaN where no minimum was."""
        parts = [self._descend(x) for x in starts.split(max(1, _BATCH_ENTRIES // self.n**2))]
        return torch.cat([x for x, _ in parts]), torch.cat([half for _, half in parts])

    def _descend(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Levenberg's damping grows where a step fails and fades where steps succeed."""
        result = separated(starts, self.walls)
        half_log_det = torch.full_like(result[:, 0], torch.nan)
        active = torch.arange(len(result), device=result.device)
        x, value, damping = result, self.value(result), torch.zeros_like(half_log_det)
        for _ in range(_ITERATIONS):
            gradient, hessian = self.derivatives(x)
            diagonal = hessian.diagonal(dim1=1, dim2=2)
            least_damping = 1e-3 * diagonal.abs().median(1).values
            diagonal.add_(damping[:, None])
            factor, failed = torch.linalg.cholesky_ex(hessian)
            step = -torch.cholesky_solve(gradient.unsqueeze(2), factor).squeeze(2)
            flat = (failed == 0) & (-(step * gradient).sum(1) < _DECREMENT)
            done = flat & (damping == 0)
            result[active] = torch.where(done[:, None], x + step, x)
            half_log_det[active[done]] = factor.diagonal(dim1=1, dim2=2)[done].log().sum(1)

            trial = x + _safe_length(x, step, self.walls) * step
            trial_value = self.value(trial)
            better = (failed == 0) & (trial_value <= value + 1e-13 * value.abs())
            x = torch.where(better[:, None], trial, x)
            value = torch.where(better, trial_value, value)
            faded = torch.where(flat | (damping < 1e-2 * least_damping), 0.0, damping / 3)
            damping = torch.where(better, faded, torch.maximum(5 * damping, least_damping))

            going = ~done & value.isfinite() & (x.abs().amax(1) < _RUNAWAY)
            active, x, value, damping = active[going], x[going], value[going], damping[going]
            if not len(active):
                break
        return result, half_log_det


class SymmetricGas(LogGas):
    """For any symmetric function. Each point is repeated to make N eigenvalues."""

    def __init__(self, potential: Any, n: int) -> None:
        super().__init__(potential, n)
        self.points = torch.arange(potential.N, device=CPU) * n // potential.N

    def action(self, x: Tensor) -> Tensor:
        return cast(Tensor, self.potential.of_eigenvalues(x[:, self.points]))

    def _gradient(self, x: Tensor) -> Tensor:
        each = self.potential.eigenvalue_gradient(x[:, self.points])
        return torch.zeros_like(x).index_add_(1, self.points, each)

    def action_derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The Hessian is from differences of the gradient, all in one batch."""
        room = _spacings(x, self.walls)
        nudges = 1e-4 * room[:, 1:].minimum(room[:, :-1])
        gradient, nudged = self._gradient(x), x[:, None] + torch.diag_embed(nudges)
        change = self._gradient(nudged.flatten(0, 1)).view_as(nudged) - gradient[:, None]
        hessian = change / nudges[..., None]
        return gradient, (hessian + hessian.mT) / 2

    def felt(self, minimum: Array) -> tuple[Callable[[Array], Array], float]:
        def action(places: Array) -> Array:
            spectra = np.tile(minimum[self.points.numpy()], (len(places), 1))
            spectra[:, len(self.points) // 2] = places
            return cast(Array, self.potential.of_eigenvalues(torch.from_numpy(spectra)).numpy())

        return action, 3 * float(np.abs(minimum).max())


def log_gas(target: Target, n: int) -> LogGas:
    """On the CPU, whichever device the target is on."""
    spectral = target.on_cpu.spectral
    assert spectral
    potential = spectral.potential
    return (LogGas if isinstance(potential, Potential) else SymmetricGas)(potential, n)


def separated(spectra: Tensor, walls: Walls) -> Tensor:
    """Ascending spectra within the walls, in which equal eigenvalues are moved apart."""
    spectra = walls.folded(spectra).sort(1).values
    size = spectra.abs().amax(1, keepdim=True)
    size = torch.where(size > 0, size, 1.0)
    crowded = spectra.diff(dim=1).amin(1, keepdim=True) < 1e-9 * size
    # Lopsided, so that a descent does not stop on a saddle that symmetry protects.
    ramp = torch.linspace(-0.9, 1.1, spectra.shape[1], dtype=spectra.dtype, device=spectra.device)
    return walls.folded(spectra + crowded * 1e-2 * size * ramp).sort(1).values


def _spacings(x: Tensor, walls: Walls) -> Tensor:
    """(B, n + 1), with those to the walls at the ends."""
    return torch.cat([x[:, :1] - walls.low, x.diff(dim=1), walls.high - x[:, -1:]], 1)


def _safe_length(x: Tensor, step: Tensor, walls: Walls) -> Tensor:
    """The share of a step that closes no spacing by more than nine tenths."""
    closing = -torch.nn.functional.pad(step, (1, 1)).diff(dim=1) / _spacings(x, walls)
    return 0.9 / closing.amax(1, keepdim=True).clamp(min=0.9)
