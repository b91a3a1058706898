"""Reversible, volume-preserving integrators of Hamilton's equations."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchmmc.hermitian import per_chain


@dataclass(frozen=True)
class Integrator:
    """One step: drift, kick, drift, … drift, by these fractions of the step size.

    Starting and ending with a drift needs no force at either end, so none is carried between
    trajectories and other moves cannot leave a stale one behind.
    """

    drifts: tuple[float, ...]
    kicks: tuple[float, ...]


# Omelyan, Mryglod and Folk's coefficients, which minimise the leading error.
_LAMBDA = 0.1931833275037836
_XI, _CHI, _MU = 0.1786178958448091, -0.06626458266981849, -0.2123418310626054

INTEGRATORS = {
    "leapfrog": Integrator(drifts=(0.5, 0.5), kicks=(1.0,)),
    "omelyan": Integrator(drifts=(_LAMBDA, 1 - 2 * _LAMBDA, _LAMBDA), kicks=(0.5, 0.5)),
    "omelyan4": Integrator(  # of fourth order
        drifts=(_XI, _CHI, 1 - 2 * (_XI + _CHI), _CHI, _XI), kicks=(0.5 - _MU, _MU, _MU, 0.5 - _MU)
    ),
}


def integrate(
    integrator: Integrator,
    gradient: Callable[[Tensor], Tensor],
    velocity: Callable[[Tensor], Tensor],
    position: Tensor,
    momentum: Tensor,
    step_size: Tensor,
    steps: int,
) -> tuple[Tensor, Tensor]:
    """The position and momentum after `steps` steps, with one step size for each chain.

    Rounding inside `gradient` or `velocity` keeps the map reversible and volume-preserving,
    because each is a fixed function of the variable that its update leaves alone.
    """
    step_size = per_chain(step_size.to(position.dtype), position)
    position, momentum = position.clone(), momentum.clone()
    drift = 0.0
    for _ in range(steps):
        for next_drift, kick in zip(integrator.drifts, integrator.kicks, strict=False):
            position.addcmul_(velocity(momentum), step_size, value=drift + next_drift)
            momentum.addcmul_(gradient(position), step_size, value=-kick)
            drift = 0.0
        drift = integrator.drifts[-1]  # joins the first drift of the next step
    return position.addcmul_(velocity(momentum), step_size, value=drift), momentum
