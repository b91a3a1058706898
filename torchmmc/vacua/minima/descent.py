"""From a batch of starts to minima of A: by Newton's method, or by cooling where that sticks."""

import numpy as np
import torch
from torch import Tensor

from torchmmc.chains.proposals import metropolis
from torchmmc.hermitian import dot
from torchmmc.machine import CPU
from torchmmc.randomness import normal
from torchmmc.vacua.minima.log_gas import LogGas, separated, stiffness

_ITERATIONS = 200
# The fall in A that a further step may still promise: as an aim, and where rounding prevents that.
_DECREMENT, _ROUGH_DECREMENT = 1e-8, 1e-3
_LEAST_DAMPING, _STUCK = 1e-3, 1e5
_RUNAWAY = 1e12
_BATCH_ENTRIES = 2**22
_COOLING, _WATCHING = 150, 150  # steps
_COPIES = 16


def minimise(gas: LogGas, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The points reached, and ½ log det of the Hessian there.

    That is NaN where no minimum was, and +∞ where the descent stuck at a wall, a step or a kink.
    """
    parts = [_descend(gas, x) for x in starts.split(max(1, _BATCH_ENTRIES // gas.n**2))]
    return torch.cat([x for x, _ in parts]), torch.cat([half for _, half in parts])


def _descend(gas: LogGas, starts: Tensor) -> tuple[Tensor, Tensor]:
    """In the walls' free coordinates u. Marquardt's damping grows where steps fail, or fades."""
    walls, result = gas.walls, separated(starts, gas.walls)
    half_log_det = torch.full_like(result[:, 0], torch.nan)
    active = torch.arange(len(result), device=result.device)
    u, value, damping = walls.free(result).clone(), gas.value(result), half_log_det.nan_to_num()
    limit = _RUNAWAY * max(float(u.abs().nan_to_num(posinf=0).max()), 1)
    for _ in range(_ITERATIONS):
        gradient, hessian = _free_derivatives(gas, x := walls.confined(u))
        hessian.diagonal(dim1=1, dim2=2).add_(damping[:, None] * stiffness(u, hessian))
        factor, failed = torch.linalg.cholesky_ex(hessian)
        step = -torch.cholesky_solve(gradient.unsqueeze(2), factor).squeeze(2)
        decrement = torch.where(failed == 0, -dot(step, gradient), torch.inf)
        close, length = decrement < _ROUGH_DECREMENT, _safe_length(u, step)
        trial = u + length * step
        trial_value = gas.value(walls.confined(trial))
        better = (failed == 0) & (trial_value <= value + 1e-13 * value.abs())

        if (found := close & (damping == 0)).any():
            logs = (factor.diagonal(dim1=1, dim2=2) / walls.jacobian(x)).log().sum(1)
            result[active[found]] = walls.confined(torch.where(better[:, None], trial, u))[found]
            half_log_det[active[found]] = logs[found]
        stuck = (damping > _STUCK) & half_log_det[active].isnan() & (x.abs().amax(1) < 1e100)
        result[active[stuck]], half_log_det[active[stuck]] = x[stuck], torch.inf
        done = (found & ((decrement < _DECREMENT) | ~better)) | (damping > _STUCK)
        # What passed a flat stretch and slides on has not ended there.
        half_log_det[active[~done & better & ~found]] = torch.nan

        u, value = torch.where(better[:, None], trial, u), torch.where(better, trial_value, value)
        undamped = (close & (damping < 1)) | (damping < 1e-2 * _LEAST_DAMPING)
        faded = torch.where(undamped, 0.0, damping / 3)
        damping = torch.where(better, faded, (5 * damping).clamp(min=_LEAST_DAMPING))
        going = ~done & value.isfinite() & (u.abs().amax(1) < limit)
        active, u, value, damping = active[going], u[going], value[going], damping[going]
        if not len(active):
            break
    return result, half_log_det


def _free_derivatives(gas: LogGas, x: Tensor) -> tuple[Tensor, Tensor]:
    gradient, hessian = gas.derivatives(x)
    if not gas.walls:
        return gradient, hessian
    jacobian = gas.walls.jacobian(x)
    hessian.diagonal(dim1=1, dim2=2).sub_(gradient * gas.walls.barrier_derivatives(x)[0])
    return jacobian * gradient, jacobian[..., None] * hessian * jacobian[:, None]


def _safe_length(u: Tensor, step: Tensor) -> Tensor:
    """The share of a step that closes no spacing by more than nine tenths."""
    closing = -step.diff(dim=1) / u.diff(dim=1)
    return 0.9 / closing.amax(1, keepdim=True).clamp(min=0.9)


def cooled(gas: LogGas, stuck: Tensor) -> tuple[Tensor, Tensor]:
    """Like `minimise`, but the points are means under exp(−A), which need not be smooth.

    Copies of each start reach that weight by Langevin steps from a higher temperature, at which
    they slide along a wall. Their mass is the curvature at their mean.
    """
    generator, shape = torch.Generator(CPU).manual_seed(0), (len(stuck), _COPIES, gas.n)
    x, sizes = stuck.repeat_interleave(_COPIES, 0), stuck.new_full((len(stuck), 1, 1), 0.3)
    value, force, means = gas.value(x), gas.gradient(x), [stuck]
    temperatures = np.geomspace(gas.n * gas.charge, 1, _COOLING).tolist() + [1.0] * _WATCHING
    for number, temperature in enumerate(temperatures):
        if number % 5 == 0:
            factor = torch.linalg.cholesky_ex(gas.curvature(means[-1], temperature)).L
            root = torch.linalg.solve_triangular(factor, x.new_ones(gas.n).diag(), upper=False)
        kick, first = sizes / temperature**0.5 / 2 * root.mT, normal(generator, shape)
        half = first - force.view(shape) @ kick
        y = x + (sizes * temperature**0.5 * half @ root).view_as(x)
        new, pull = gas.value(y).where((y.diff(dim=1) > 0).all(1), torch.nan), gas.gradient(y)
        kinetic = ((half - pull.view(shape) @ kick).square() - first.square()).sum(2).flatten() / 2
        outcome = metropolis("cooling", x, y, (value - new) / temperature - kinetic, new, generator)
        x, value, force = map(outcome.choose, (y, new, pull), (x, value, force))
        acceptance = outcome.probability.view(*shape[:2], 1).mean(1, keepdim=True)
        sizes = (sizes * (acceptance - 0.5).exp()).clamp(max=1.5)
        means.append(x.view(shape).mean(1))
    mean = torch.stack(means[-_WATCHING // 2 :]).mean(0)
    mean = mean.where(gas.value(mean).isfinite()[:, None], x[::_COPIES])  # it may lie in a hole
    logs = torch.linalg.cholesky_ex(gas.curvature(mean)).L.diagonal(dim1=1, dim2=2).log().sum(1)
    return mean, logs.where(mean.abs().amax(1) < 1e3 * stuck.abs().amax(1), torch.nan)
