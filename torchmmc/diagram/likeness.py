"""Which phase at one point of a diagram is which at another, by their spectra."""

import numpy as np

from torchmmc.data import Array
from torchmmc.diagram.readings import Phase, Reading

JUMP = 0.3  # a relative change of the spectrum that must be looked into


def _differences(one: Phase, other: Phase, even: bool) -> Array:
    images = [other.spectrum, -other.spectrum[::-1]] if even else [other.spectrum]
    return np.asarray(min((np.abs(one.spectrum - image) for image in images), key=lambda d: d @ d))


def nearest(phase: Phase, among: Reading) -> Phase:
    """Of the same name if it can be: a filling may be nearer to another phase than to its own."""
    alike = [other for other in among.phases if other.name == phase.name] or among.phases
    return min(alike, key=lambda p: float(np.sum(_differences(phase, p, among.even) ** 2)))


def jump(one: Phase, other: Phase, even: bool) -> float:
    """The relative change of most eigenvalues. A few that change their cut do not count."""
    size = np.sqrt(max(np.mean(phase.spectrum**2) for phase in (one, other)))
    moved = _differences(one, other, even)
    if one.cuts == other.cuts > 1:  # however they are filled, the cuts may be in the same places
        places = np.concatenate([other.spectrum, *[-other.spectrum] * even])
        moved = np.abs(one.spectrum[:, None] - places).min(1)
    return float(np.quantile(moved, 0.7, method="lower") / size)


def means_jump(left: Reading, right: Reading) -> bool:
    """Whether the spectrum or the order parameter does, each as a mean over all phases."""
    one, other = (_mean_spectrum(reading, left.even) for reading in (left, right))
    size = np.sqrt(max(np.mean(one**2), np.mean(other**2)))
    orders = np.array([left.order, right.order], float)
    unit = size if left.order_name.endswith("m1") else np.abs(orders[:, 0]).max()
    moved = np.quantile(np.abs(one - other), 0.7, method="lower")
    return bool(moved > JUMP * size or np.ptp(orders[:, 0]) > JUMP * unit + 2 * orders[:, 1].sum())


def _mean_spectrum(reading: Reading, even: bool) -> Array:
    spectra = [np.sort(np.abs(p.spectrum)) if even else p.spectrum for p in reading.phases]
    return np.asarray(np.average(spectra, 0, np.exp([p.log_weight for p in reading.phases])))
