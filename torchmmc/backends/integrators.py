"""Reversible, volume-preserving integrators of Hamilton's equations."""

from dataclasses import dataclass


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
