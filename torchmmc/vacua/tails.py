"""The tails of observables, from how fast they grow on the rays along which the weight is a power.

If the weight falls as t^(−p) and an observable grows as t^γ, its tail has the Pareto shape
k = γ/(p − 1). Unlike a fit, this needs no draw to have been there.
"""

import contextlib

import numpy as np
import torch
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.chains.observables import observe
from torchmmc.data import Array
from torchmmc.targets.observables import Observer
from torchmmc.targets.target import Target
from torchmmc.vacua import valleys
from torchmmc.vacua.barriers import IMPROPER
from torchmmc.vacua.rays import DECADES, sections

_LIGHT = 60.0  # a power beyond which no observable in use has a heavy tail
_DISTANCES, _RATIO = DECADES[[2, 4, 6]], 100.0
# The heaviest rays of a section, and the largest shape that is reported.
_MOST_RAYS, _HEAVIEST = 6, 99.0
_LEAST_GROWTH = 0.05  # a lower power is taken for a logarithm


def tail_shapes(observer: Observer, target: Target, point: Tensor) -> dict[str, Array]:
    """The Pareto shapes of the observables that grow along the rays through a point."""
    shapes = dict[str, Array]()
    generator = torch.Generator(target.device).manual_seed(0)
    for power, x, ratio in _far_states(target, point):
        with contextlib.suppress(Exception):  # far from where it is meant for, it may refuse
            for name, values in observe(Chains(target, x), observer, generator).items():
                shape = _growth(values.double().cpu().numpy(), ratio) / (power - 1)
                shapes[name] = np.maximum(shape.clip(max=_HEAVIEST), shapes.get(name, 0))
    return {name: np.array(k, ndmin=1) for name, k in shapes.items() if k.any()}


def _far_states(target: Target, point: Tensor) -> list[tuple[float, Tensor, float]]:
    """For each ray with a heavy tail: its power, three states on it, and their distances' ratio."""
    found = []
    for section in (rays := sections(target, point)):
        for ray in np.argsort(section.powers, kind="stable")[:_MOST_RAYS].tolist():
            if IMPROPER < (power := section.powers[ray]) < _LIGHT:
                x = section.states(section.at([ray], section.size * _DISTANCES)[0])
                found.append((power, x.to(target.device), _RATIO))
    with contextlib.suppress(Exception):
        for power, x in valleys.valleys(target, point) if rays and target.space.count > 1 else ():
            found += [(power, x, valleys.RATIO)] * (IMPROPER < power < _LIGHT)
    return found


def _growth(values: Array, ratio: float) -> Array:
    """γ, which is zero for what grows as a logarithm or not at all."""
    values = np.nan_to_num(values, nan=0, posinf=np.inf, neginf=np.inf)
    near, middle, far = np.abs(values)
    with np.errstate(all="ignore"):
        steady = (far > 2 * middle) & (middle > 2 * near) & (far > 1e-9)
        nearer, farther = np.abs(np.diff(values, axis=0))
        power = np.log(farther / nearer) / np.log(ratio)
    return np.where(
        np.isinf(far) & (near > 0), np.inf, np.where(steady & (power > _LEAST_GROWTH), power, 0)
    )
