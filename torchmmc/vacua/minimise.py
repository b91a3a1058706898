"""Newton's method for the free energy of a trace action, on a batch of starts."""

import torch
from torch import Tensor

from torchmmc.kernels.repulsion import inverse_differences, log_repulsion
from torchmmc.kernels.traces import derivative, evaluate, monomials, power_sums
from torchmmc.targets.potential import Potential

_ITERATIONS = 200
_DECREMENT = 1e-8  # the fall in A that a further Newton step may still promise
_RUNAWAY = 1e12
_BATCH_ENTRIES = 2**22


class LogGas:
    """A for n ascending points (B, n) that stand for N/n eigenvalues each; exact at n = N."""

    def __init__(self, potential: Potential, n: int) -> None:
        self.potential = potential
        self.n = n
        self.charge = potential.N / n

    def traces(self, x: Tensor) -> Tensor:
        return self.charge * power_sums(x, self.potential.degree)

    def value(self, x: Tensor) -> Tensor:
        return self.potential.function(self.traces(x)) - self.charge**2 * log_repulsion(x)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (B, n) and the Hessian (B, n, n)."""
        traces = self.traces(x)
        force = self.charge * derivative(self.potential.slopes(traces))
        inverse = inverse_differences(x)
        gradient = evaluate(force, x) - 2 * self.charge**2 * inverse.sum(2)

        hessian = inverse.square_().mul_(-2 * self.charge**2)
        hessian.diagonal(dim1=1, dim2=2).copy_(evaluate(derivative(force), x) - hessian.sum(2))
        lower = monomials(x, self.potential.degree)[:-1].movedim(0, -1)
        jacobian = self.charge * derivative(torch.nn.functional.pad(lower, (1, 0)))
        curvatures = self.potential.curvatures(traces)[:, 1:, 1:]
        return gradient, hessian.baddbmm_(jacobian @ curvatures, jacobian.mT)

    def minimise(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """The points reached, and ½ log det of the Hessian there; NaN where no minimum was."""
        parts = [self._descend(x) for x in starts.split(max(1, _BATCH_ENTRIES // self.n**2))]
        return torch.cat([x for x, _ in parts]), torch.cat([half for _, half in parts])

    def _descend(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Levenberg's damping grows where a step fails and fades where steps succeed."""
        result = separated(starts)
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

            trial = x + _safe_length(x, step) * step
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


def separated(spectra: Tensor) -> Tensor:
    """Ascending spectra in which equal eigenvalues, where A is infinite, are moved apart."""
    spectra = spectra.sort(1).values
    size = spectra.abs().amax(1, keepdim=True)
    size = torch.where(size > 0, size, 1.0)
    crowded = spectra.diff(dim=1).amin(1, keepdim=True) < 1e-9 * size
    # Lopsided, so that a descent does not stop on a saddle that symmetry protects.
    ramp = torch.linspace(-0.9, 1.1, spectra.shape[1], dtype=spectra.dtype, device=spectra.device)
    return spectra + crowded * 1e-2 * size * ramp


def _safe_length(x: Tensor, step: Tensor) -> Tensor:
    """The share of a step that closes no spacing by more than nine tenths."""
    closing = (-step.diff(dim=1) / x.diff(dim=1)).amax(1, keepdim=True)
    return 0.9 / closing.clamp(min=0.9)
