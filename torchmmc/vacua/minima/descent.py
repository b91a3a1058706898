"""From a batch of starts to minima of A: by Newton's method, or by cooling where that sticks."""

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.eager import EAGER
from torchmmc.backends.integrators import INTEGRATORS
from torchmmc.backends.masses import Mass
from torchmmc.backends.system import System, one_step
from torchmmc.hermitian import dot
from torchmmc.machine import CPU
from torchmmc.moves.tuner import Aim, Tuner
from torchmmc.vacua.minima.log_gas import LogGas, separated, stiffness

_ITERATIONS = 200  # of Newton's method; a start that needs more is given up
# The fall in A that a further step may still promise: as an aim, and where rounding prevents that.
_DECREMENT, _ROUGH_DECREMENT = 1e-8, 1e-3
_LEAST_DAMPING, _STUCK = 1e-3, 1e5  # after a failed step; and where a descent has met a kink
_RUNAWAY = 1e12  # times the start's size: such a descent is on its way to infinity
_BATCH_ENTRIES = 2**22  # of the Hessians that are held at a time
_COOLING, _WATCHING = 150, 150  # steps
_COPIES = 16  # of each start that is cooled
_MASS_INTERVAL = 5  # steps between two fits of their mass
_COOLING_AIM = Aim(0.5, 1.0, 1.0)  # the best step changes with the temperature
_DRIFTED = 1e3  # times its start's size: such a mean is on its way to infinity
_MORE_DAMPING, _LESS_DAMPING = 5, 3  # factors after a step that fails, and one that gains
_MOST_CLOSING = 0.9  # of a spacing in one step, so that eigenvalues keep their order
_COOLING_SIZES = 0.3, 1.5  # the first step size, and the largest: about a quarter turn


def minimise(gas: LogGas, starts: Tensor) -> tuple[Tensor, Tensor]:
    """The points reached, and ½ log det of the Hessian there.

    That is NaN where no minimum was, and +∞ where the descent stuck at a wall, a step or a kink.
    """
    parts = [_descend(gas, x) for x in starts.split(max(1, _BATCH_ENTRIES // gas.n**2))]
    return torch.cat([x for x, _ in parts]), torch.cat([half for _, half in parts])


def _descend(gas: LogGas, starts: Tensor) -> tuple[Tensor, Tensor]:
    """Newton's method from each start, in the walls' free coordinates u.

    Marquardt's damping grows where steps fail, and fades elsewhere.
    """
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
        faded = torch.where(undamped, 0.0, damping / _LESS_DAMPING)
        damping = torch.where(better, faded, (_MORE_DAMPING * damping).clamp(min=_LEAST_DAMPING))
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
    return _MOST_CLOSING / closing.amax(1, keepdim=True).clamp(min=_MOST_CLOSING)


def cooled(gas: LogGas, stuck: Tensor) -> tuple[Tensor, Tensor]:
    """Like `minimise`, but the points are means under exp(−A), which need not be smooth.

    Copies of each start reach that weight by HMC from a higher temperature, at which they slide
    along a wall. Their mass is the curvature at their mean.
    """
    generator, shape = torch.Generator(CPU).manual_seed(0), (len(stuck), _COPIES, gas.n)
    x, (first, largest) = stuck.repeat_interleave(_COPIES, 0), _COOLING_SIZES
    tuner = Tuner(np.full(len(stuck), first), largest)

    def energy(y: Tensor) -> Tensor:
        return gas.value(y).where((y.diff(dim=1) > 0).all(1), torch.nan)

    value, means = gas.value(x), [stuck]
    temperatures = np.geomspace(gas.n * gas.charge, 1, _COOLING).tolist() + [1.0] * _WATCHING
    for number, temperature in enumerate(temperatures):
        if number % _MASS_INTERVAL == 0:
            mass = _GroupMass(torch.linalg.cholesky_ex(gas.curvature(means[-1], temperature)).L)
        system = System(
            energy, gas.gradient, mass, INTEGRATORS["leapfrog"], EAGER, temperature=temperature
        )
        steps = one_step(system, x, value, tuner.size.repeat(_COPIES), 1, generator)
        x, value = steps.visited, steps.energy
        tuner.update(steps.hmc.probability.view(shape[:2]).mean(1), _COOLING_AIM)
        means.append(x.view(shape).mean(1))
    mean = torch.stack(means[-_WATCHING // 2 :]).mean(0)
    mean = mean.where(gas.value(mean).isfinite()[:, None], x[::_COPIES])  # it may lie in a hole
    logs = torch.linalg.cholesky_ex(gas.curvature(mean)).L.diagonal(dim1=1, dim2=2).log().sum(1)
    return mean, logs.where(mean.abs().amax(1) < _DRIFTED * stuck.abs().amax(1), torch.nan)


class _GroupMass(Mass):
    """M = LLᵀ, with one of the `factors` L for each equal part of the batch."""

    def __init__(self, factors: Tensor) -> None:
        one = factors.new_ones(factors.shape[-1]).diag()
        self.factors, self.roots = factors, torch.linalg.solve_triangular(factors, one, upper=False)

    def _parts(self, x: Tensor) -> Tensor:
        return x.view(len(self.factors), -1, x.shape[-1])

    def momentum(self, noise: Tensor) -> Tensor:
        return (self._parts(noise) @ self.factors.mT).view_as(noise)

    def velocity(self, momentum: Tensor) -> Tensor:
        return (self._parts(momentum) @ self.roots.mT @ self.roots).view_as(momentum)
