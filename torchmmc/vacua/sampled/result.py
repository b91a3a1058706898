"""From what an expedition found to the atlas that a run keeps."""

import itertools
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchmmc.analysis.atlas import Atlas
from torchmmc.analysis.catalogue import phase_totals
from torchmmc.analysis.fillings import filling, gaps
from torchmmc.chains.matrices import MatrixChains
from torchmmc.chains.observables import preview
from torchmmc.data import Array
from torchmmc.hermitian import eigvalsh, unpack
from torchmmc.targets.general import Target
from torchmmc.targets.observables import Observer
from torchmmc.vacua.sampled.carried import MARK
from torchmmc.vacua.sampled.search import SampledSearch, Vacuum

_RIGID = 6.0


def chart(expedition: SampledSearch, observer: Observer) -> Atlas:
    """The atlas of a finished expedition. It also sorts the expedition's vacua like the atlas's."""
    found, target = expedition.found, expedition.target
    found.vacua.sort(key=lambda v: (-v.log_z if v.steps else np.inf, v.centre[0]))
    log_z, errors, centres, scales = expedition.columns("log_z", "error", "centre", "scale")
    if len(log_z) == 1 and np.isnan(log_z[0]):  # alone, it needs no weight
        log_z, errors = np.zeros(1), np.zeros(1)
    log_weights = log_z - log_z[0]
    spectra = [_spectra(target, vacuum) for vacuum in found.vacua]
    patterns = [gaps(each) for each in spectra]
    if target.count == 1:  # among a few eigenvalues, only their fluctuations give a scale
        for pattern, each, scale in zip(patterns, spectra, scales[:, -target.N :], strict=True):
            pattern |= np.diff(each) > _RIGID * (scale[1:] + scale[:-1])
    fillings = [[filling(row) for row in pattern] for pattern in patterns]
    previews = [preview(MatrixChains(target, unpack(v.draws)), observer) for v in found.vacua]
    search: dict[str, Any] = {
        "method": "scouts",
        "starts": found.starts,
        "carried": found.carried,
        "vacua": len(found.vacua),
        "unstable": found.unstable,
        "runaways": found.runaways,
        "steps": found.steps,
        "out_of_steps": found.exhausted,
        "unexplored": found.unexplored,
    }
    return Atlas(
        centres=centres,
        scales=scales,
        log_weights=log_weights,
        errors=errors,
        phases=_phases(spectra, log_weights, target.mirrored),
        fillings=[each if len(target.shape) > 2 else each[0] for each in fillings],
        names=[sorted({n for n in vacuum.names if n and n[0] != MARK}) for vacuum in found.vacua],
        search=search,
        draws=[vacuum.draws.cpu().numpy() for vacuum in found.vacua],
        log_z=float(found.vacua[0].log_z),
        previews={name: np.array([each[name] for each in previews]) for name in previews[0]},
    )


def _spectra(target: Target, vacuum: Vacuum) -> Array:
    """(M, N), of a mirror pair the one with tr Φ ≥ 0. For one matrix, without thermal noise."""
    if target.count == 1:
        return vacuum.centre[None, -target.N :]
    spectra = eigvalsh(target.physical(unpack(vacuum.draws[0]))).cpu().numpy()
    return -spectra[:, ::-1] if target.mirrored and spectra.sum() < 0 else spectra


def _phases(spectra: list[Array], log_weights: Array, mirrored: bool) -> Any:
    """Number the sets of vacua that fill the same cuts, from the heaviest."""
    links = np.zeros((len(spectra), len(spectra)), dtype=bool)
    for (a, one), (b, other) in itertools.combinations(enumerate(spectra), 2):
        images = [other, -other[:, ::-1]] if mirrored else [other]
        links[a, b] = any(_same_cuts(one, image) for image in images)
    groups = connected_components(links, directed=False)[1]
    totals = phase_totals(np.nan_to_num(log_weights, nan=-1e300), groups)
    return np.argsort(np.argsort(-totals, kind="stable"))[groups]


def _same_cuts(one: Array, other: Array) -> bool:
    """Whether two vacua have several cuts, in about the same places but filled differently."""
    patterns = gaps(one), gaps(other)
    if (patterns[0].sum(1) != patterns[1].sum(1)).any() or (patterns[0] == patterns[1]).all():
        return False
    first, second = (
        [cut.mean() for row in each for cut in np.split(row, np.flatnonzero(gaps(row)) + 1)]
        for each in (one, other)
    )
    return bool(np.abs(np.subtract(first, second)).max() < 0.15 * np.ptp(one))
