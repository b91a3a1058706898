"""The tails of observables, from how fast they grow on the rays along which the weight is a power.

If the weight falls as t^(−p) and an observable grows as t^γ, its tail has the Pareto shape
k = γ/(p − 1). Unlike a fit, this needs no draw to have been there.
"""

import contextlib

import numpy as np
import torch

from torchmmc.chains.eigenvalues import EigenvalueChains
from torchmmc.chains.matrices import MatrixChains
from torchmmc.chains.observables import observe
from torchmmc.data import Array
from torchmmc.hermitian import unpack
from torchmmc.targets.observables import Observer
from torchmmc.vacua.barriers import IMPROPER
from torchmmc.vacua.rays import DECADES, sections

_LIGHT = 60.0  # a power beyond which no observable in use has a heavy tail
_DISTANCES, _RATIO = DECADES[[2, 4, 6]], 100
_MOST_RAYS, _HEAVIEST = 6, 99.0


def tail_shapes(observer: Observer, point: Array) -> dict[str, Array]:
    """Of those that grow, through a minimum of A or a packed draw."""
    target, shapes = observer.target, dict[str, Array]()
    for section in sections(target, point):
        for ray in np.argsort(section.powers, kind="stable")[:_MOST_RAYS].tolist():
            if not IMPROPER < (power := section.powers[ray]) < _LIGHT:
                continue
            with contextlib.suppress(Exception):  # far from where it is meant for, it may refuse
                x = section.states(section.at([ray], section.size * _DISTANCES)[0])
                x, generator = x.to(target.device), torch.Generator(target.device).manual_seed(0)
                own = (
                    EigenvalueChains(target, x) if x.ndim == 2 else MatrixChains(target, unpack(x))
                )
                for name, values in observe(own, observer, generator).items():
                    shape = _growth(values.double().cpu().numpy()) / (power - 1)
                    shapes[name] = np.maximum(shape.clip(max=_HEAVIEST), shapes.get(name, 0))
    return {name: np.array(k, ndmin=1) for name, k in shapes.items() if k.any()}


def _growth(values: Array) -> Array:
    """γ, which is zero for what grows as a logarithm or not at all."""
    near, middle, far = np.abs(np.nan_to_num(values, nan=0, posinf=np.inf, neginf=np.inf))
    with np.errstate(all="ignore"):
        steady = (far > 2 * middle) & (middle > 2 * near) & (far > 1e-9)
        power = np.log((far - middle) / (middle - near)) / np.log(_RATIO)
    return np.where(np.isinf(far) & (near > 0), np.inf, np.where(steady, power, 0))
