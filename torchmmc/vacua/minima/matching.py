"""Whether a minimum of A is one that is already known."""

import numpy as np
import torch

from torchmmc.data import Array
from torchmmc.vacua.minima.log_gas import LogGas

CLOSE, ROUGHLY_CLOSE = 0.03, 2.0  # mean squares: of minima, and of means that cooling gave
_LEAST_BARRIER = 1e-4
_NEAR_AN_END = np.geomspace(1e-3, 0.35, 8)


def match(point: Array, widths: Array, among: Array, even: bool) -> int | None:
    """Which of the minima this one is. Distances are in its own fluctuations."""
    if not len(among):
        return None
    index, _, misfit = _nearest(point, widths, among, even)
    return index if misfit < CLOSE else None


def in_one_well(
    gas: LogGas, point: Array, widths: Array, among: Array, even: bool, tolerance: float
) -> int | None:
    """The nearest of the minima, if it is close or no barrier lies on the straight way there.

    Descents into one well end at different points where it has a kink or a flat bottom.
    """
    if not len(among):
        return None
    index, other, misfit = _nearest(point, widths, among, even)
    if misfit < tolerance:
        return index

    def is_level(shares: Array) -> bool:
        way = point + np.append([0, 1], shares)[:, None] * (other - point)
        values = gas.value(torch.from_numpy(way))
        return bool(values[2:].max() < values[:2].max() + _LEAST_BARRIER)

    level = is_level(np.array([0.5])) and is_level(np.append(_NEAR_AN_END, 1 - _NEAR_AN_END))
    return index if level else None


def _nearest(point: Array, widths: Array, among: Array, even: bool) -> tuple[int, Array, float]:
    """Its index, the minimum or its mirror image, and the mean square of the distance."""
    images = np.concatenate([among, -among[:, ::-1]]) if even else among
    with np.errstate(over="ignore"):
        misfits = np.nan_to_num(np.square((images - point) / widths).mean(1), nan=np.inf)
    best = int(misfits.argmin())
    return best % len(among), images[best], float(misfits[best])
