"""From the candidates of a finished search to `Vacua`, with their fillings and phases."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.hermitian import eigvalsh, unpack
from torchmmc.vacua.features import Features
from torchmmc.vacua.fillings import filling, gaps
from torchmmc.vacua.report import Report
from torchmmc.vacua.sampled.candidate import Candidate, columns
from torchmmc.vacua.sampled.carried import MARK
from torchmmc.vacua.vacua import Vacua, ranked_phases

_SAME_PLACE = 0.15  # of the spectrum's width, by which another filling may move a cut


def result(candidates: list[Candidate], features: Features, report: Report) -> Vacua:
    target, mirrored = features.target, features.mirrored
    found = sorted(candidates, key=lambda v: (-v.log_z if v.steps else np.inf, v.centre[0]))
    log_z, errors, centres, scales = columns(found, "log_z", "error", "centre", "scale")
    if len(log_z) == 1 and np.isnan(log_z[0]):  # alone, it needs no weight
        log_z, errors = np.zeros(1), np.zeros(1)
    log_weights = log_z - log_z[0]
    spectra = [_spectra(features, vacuum) for vacuum in found]
    widths = scales[:, -target.N :] if target.space.count == 1 else [None] * len(found)
    patterns = list(map(gaps, spectra, widths))
    fillings = [[filling(row) for row in pattern] for pattern in patterns]
    seen = [Chains(features.whole, v.draws).observables() for v in found]
    return Vacua(
        log_weights=log_weights,
        errors=errors,
        phases=ranked_phases(log_weights, _phases(spectra, mirrored)),
        fillings=[each if len(target.space.shape) > 2 else each[0] for each in fillings],
        free_energies=np.array([float(row["free_energy"].mean()) for row in seen]),
        abs_m1=np.array([float(row["abs_m1"].mean()) for row in seen]),
        search=replace(report, vacua=len(found)),
        centres=centres,
        scales=scales,
        even=mirrored,
        draws=[vacuum.draws.cpu().numpy() for vacuum in found],
        step_scales=[vacuum.step_size / found[0].step_size for vacuum in found],
        starts=[sorted({n for n in vacuum.names if n and n[0] != MARK}) for vacuum in found],
        log_z=float(found[0].log_z),
    )


def _spectra(features: Features, vacuum: Candidate) -> Array:
    """The eigenvalues (M, N) that stand for a vacuum.

    Of a mirror pair they are the one with tr Φ ≥ 0. Those of one matrix have no thermal noise.
    """
    if (target := features.target).space.count == 1:
        return vacuum.centre[None, -target.N :]
    draw = features.whole.space.one_site(vacuum.draws)[0]
    spectra = eigvalsh(target.space.physical(unpack(draw))).cpu().numpy()
    return -spectra[:, ::-1] if features.mirrored and spectra.sum() < 0 else spectra


def _phases(spectra: list[Array], mirrored: bool) -> Any:
    """Number the sets of vacua that fill the same cuts."""
    links = np.zeros((len(spectra), len(spectra)), dtype=bool)
    for (a, one), (b, other) in itertools.combinations(enumerate(spectra), 2):
        images = [other, -other[:, ::-1]] if mirrored else [other]
        links[a, b] = any(_same_cuts(one, image) for image in images)
    return connected_components(links, directed=False)[1]


def _same_cuts(one: Array, other: Array) -> bool:
    """Whether two vacua have several cuts, in about the same places but filled differently."""
    patterns = gaps(one), gaps(other)
    if (patterns[0].sum(1) != patterns[1].sum(1)).any() or (patterns[0] == patterns[1]).all():
        return False
    first, second = (
        [cut.mean() for row in each for cut in np.split(row, np.flatnonzero(gaps(row)) + 1)]
        for each in (one, other)
    )
    return bool(np.abs(np.subtract(first, second)).max() < _SAME_PLACE * np.ptp(one))
