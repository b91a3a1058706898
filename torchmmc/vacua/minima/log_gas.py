"""The free energy A of the eigenvalues, with its gradient and Hessian."""

import math
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.machine import CPU
from torchmmc.spaces.repulsion import inverse_differences, log_repulsion
from torchmmc.spaces.traces import derivative, evaluate, monomials, power_sums
from torchmmc.spaces.walls import Walls
from torchmmc.targets.potential import Potential
from torchmmc.targets.shortcuts import SpectralTerm
from torchmmc.targets.target import Target

_SOFTEST = 0.1  # over n: the least curvature of a stand-in Hessian, in units of its diagonal
_NUDGE = 1e-4  # of the nearer spacing, for the differences that give a Hessian
_SPREAD = 1e-2  # of a spectrum's size, by which equal eigenvalues are moved apart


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

    def revised_at(self, x: Tensor) -> bool:
        """Whether a shortcut to the derivatives has failed here, and is no longer taken."""
        return self.potential.affine is not None and self.potential.refuted_at(self.traces(x))

    def action(self, x: Tensor) -> Tensor:
        return cast(Tensor, self.potential.function(self.traces(x)))

    def action_gradient(self, x: Tensor) -> Tensor:
        return evaluate(self.charge * derivative(self.potential.slopes(self.traces(x))), x)

    def action_derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        traces = self.traces(x)
        force = self.charge * derivative(self.potential.slopes(traces))
        lower = monomials(x, self.potential.degree)[:-1].movedim(0, -1)
        jacobian = self.charge * derivative(torch.nn.functional.pad(lower, (1, 0)))
        hessian = jacobian @ self.potential.curvatures(traces)[:, 1:, 1:] @ jacobian.mT
        hessian.diagonal(dim1=1, dim2=2).add_(evaluate(derivative(force), x))
        return evaluate(force, x), hessian

    def felt(self, minimum: Array, places: Array) -> Array:
        """What S is to one more eigenvalue at each place."""
        slopes = self.potential.slopes(self.traces(torch.from_numpy(minimum)[None]))[0].numpy()
        with np.errstate(all="ignore"):
            return np.asarray(np.polynomial.polynomial.polyval(places, np.nan_to_num(slopes)))

    def value(self, x: Tensor) -> Tensor:
        value = self.action(x) - self.charge**2 * log_repulsion(x)
        return value + self.charge * self.walls.barrier(x) if self.walls else value

    def gradient(self, x: Tensor) -> Tensor:
        return self.action_gradient(x) + self._push(x, inverse_differences(x))

    def _push(self, x: Tensor, inverse: Tensor) -> Tensor:
        slope = self.walls.barrier_derivatives(x)[0]
        return self.charge * (slope - 2 * self.charge * inverse.sum(2))

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (B, n) and the Hessian (B, n, n)."""
        gradient, hessian = self.action_derivatives(x)
        inverse, bend = inverse_differences(x), self.walls.barrier_derivatives(x)[1]
        gradient = gradient + self._push(x, inverse)
        pairs = inverse.square_().mul_(2 * self.charge**2)
        hessian.diagonal(dim1=1, dim2=2).add_(pairs.sum(2) + self.charge * bend)
        return gradient, hessian.sub_(pairs)

    def curvature(self, x: Tensor, temperature: float = 1.0) -> Tensor:
        """The Hessian at a minimum, and elsewhere a positive matrix that stands in for it.

        Against a wall the weight falls off exponentially, at the rate of the gradient. The wall is
        taken to be as curved as a sphere around the eigenvalues' mean.
        """
        gradient, hessian = (each.nan_to_num(0, 0, 0) for each in self.derivatives(x))
        radii = x - x.mean(1, keepdim=True)
        bend = (gradient * radii).sum(1, keepdim=True).abs() / radii.square().sum(1, keepdim=True)
        hessian.diagonal(dim1=1, dim2=2).add_(bend)
        unsound = torch.linalg.cholesky_ex(hessian).info > 0
        if unsound.any():
            unit = stiffness(x, hessian).sqrt()[unsound, :, None]
            values, modes = torch.linalg.eigh(hessian[unsound] / unit / unit.mT)
            root = unit * modes * values.abs().clamp(min=_SOFTEST / self.n).sqrt()[:, None]
            hessian[unsound] = root @ root.mT
        return hessian.baddbmm_(gradient[..., None], gradient[:, None], alpha=1 / temperature)


class SymmetricGas(LogGas):
    """A for any symmetric function. Each point is repeated to make N eigenvalues."""

    def __init__(self, potential: Any, n: int) -> None:
        super().__init__(potential, n)
        self.points = torch.arange(potential.N, device=CPU) * n // potential.N

    def action(self, x: Tensor) -> Tensor:
        return cast(Tensor, self.potential.of_eigenvalues(x[:, self.points]))

    def action_gradient(self, x: Tensor) -> Tensor:
        each = self.potential.eigenvalue_gradient(x[:, self.points])
        return torch.zeros_like(x).index_add_(1, self.points, each)

    def action_derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of S, and its Hessian from differences, all in one batch."""
        room = _spacings(x, self.walls)
        nudges = _NUDGE * room[:, 1:].minimum(room[:, :-1])
        gradient, nudged = self.action_gradient(x), x[:, None] + torch.diag_embed(nudges)
        change = self.action_gradient(nudged.flatten(0, 1)).view_as(nudged) - gradient[:, None]
        hessian = change / nudges[..., None]
        return gradient, (hessian + hessian.mT) / 2

    def felt(self, minimum: Array, places: Array) -> Array:
        spectra = np.tile(minimum[self.points.numpy()], (len(places), 1))
        spectra[:, len(self.points) // 2] = places
        return cast(Array, self.potential.of_eigenvalues(torch.from_numpy(spectra)).numpy())


def log_gas(target: Target, n: int) -> LogGas:
    """The target's free energy for so many points. It is always on the CPU."""
    reduced = target.parent.on_cpu.reduced
    assert reduced
    potential = cast(SpectralTerm, reduced.terms[0]).potential
    return (LogGas if isinstance(potential, Potential) else SymmetricGas)(potential, n)


def separated(spectra: Tensor, walls: Walls) -> Tensor:
    """Ascending spectra within the walls, in which equal eigenvalues are moved apart."""
    spectra = walls.folded(spectra).sort(1).values
    size = spectra.abs().amax(1, keepdim=True)
    size = torch.where(size > 0, size, 1.0)
    crowded = (spectra.diff(dim=1) <= 1e-11 * spectra[:, 1:].abs()).any(1, keepdim=True)
    crowded |= (spectra.abs() < 1e-14 * size).sum(1, keepdim=True) > (1 if not walls else math.inf)
    # Lopsided, so that a descent does not stop on a saddle that symmetry protects.
    ramp = torch.linspace(-0.9, 1.1, spectra.shape[1], dtype=spectra.dtype, device=spectra.device)
    return walls.folded(spectra + crowded * _SPREAD * size * ramp).sort(1).values


def _spacings(x: Tensor, walls: Walls) -> Tensor:
    """The spacings (B, n + 1), with those to the walls at the ends."""
    return torch.cat([x[:, :1] - walls.low, x.diff(dim=1), walls.high - x[:, -1:]], 1)


def stiffness(x: Tensor, hessian: Tensor) -> Tensor:
    """(B, n): the size of the Hessian's diagonal, but no less than the nearest neighbour gives."""
    room = _spacings(x, Walls())
    return hessian.diagonal(dim1=1, dim2=2).abs().maximum(room[:, 1:].minimum(room[:, :-1]) ** -2)
