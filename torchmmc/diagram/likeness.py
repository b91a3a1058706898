"""Which phase at one point of a diagram is which at another, by their spectra."""

import numpy as np

from torchmmc.data import Array
from torchmmc.diagram.readings import Phase, Reading

JUMP = 0.3  # a relative change of the spectrum that must be looked into
_LOOP = 0.3  # the relative change of the spectrum that is worth a change of |P| by 1


def _differences(one: Phase, other: Phase, even: bool) -> Array:
    images = [other.spectrum, -other.spectrum[::-1]] if even else [other.spectrum]
    return np.asarray(min((np.abs(one.spectrum - image) for image in images), key=lambda d: d @ d))


def _size(phase: Phase) -> float:
    return float(np.sqrt(np.mean(phase.spectrum**2)))


def nearest(phase: Phase, among: Reading) -> Phase:
    """The phase that is most like this one, and of the same kind if there is one.

    The kind counts because a filling may be nearer to another phase than to its own.

    Deconfinement, and the cuts of several matrices, come and go within one phase.
    """

    def kind(each: Phase) -> tuple[int, bool | None]:
        return 0 if each.several else each.cuts, each.broken

    def distance(other: Phase) -> float:
        loops = (
            0 if phase.deconfined is None else _LOOP * _size(phase) * (phase.order - other.order)
        )
        return float(np.mean(_differences(phase, other, among.even) ** 2) + loops**2)

    return min([p for p in among.phases if kind(p) == kind(phase)] or among.phases, key=distance)


def jump(one: Phase, other: Phase, even: bool) -> float:
    """The relative change of most eigenvalues. A few that change their cut do not count.

    Of several matrices a few may change alone, which shows in the size of them all.
    """
    size = max(_size(one), _size(other))
    moved = _differences(one, other, even)
    if one.cuts == other.cuts > 1:  # however they are filled, the cuts may be in the same places
        places = np.concatenate([other.spectrum, *[-other.spectrum] * even])
        moved = np.abs(one.spectrum[:, None] - places).min(1)
    grown = abs(_size(one) - _size(other)) * one.several
    return float(max(np.quantile(moved, 0.7, method="lower"), grown) / size)


def means_jump(left: Reading, right: Reading) -> bool:
    """Whether the spectrum or the order parameter jumps, each as a mean over all phases."""
    one, other = (_mean_spectrum(reading, left.even) for reading in (left, right))
    size = np.sqrt(max(np.mean(one**2), np.mean(other**2)))
    orders = np.array([left.order, right.order], float)
    unit = size if left.order_name.endswith("m1") else np.abs(orders[:, 0]).max()
    moved = np.quantile(np.abs(one - other), 0.7, method="lower")
    return bool(moved > JUMP * size or np.ptp(orders[:, 0]) > JUMP * unit + 2 * orders[:, 1].sum())


def _mean_spectrum(reading: Reading, even: bool) -> Array:
    spectra = [np.sort(np.abs(p.spectrum)) if even else p.spectrum for p in reading.phases]
    return np.asarray(np.average(spectra, 0, np.exp([p.log_weight for p in reading.phases])))
