"""A run's course in time and its distributions, boiled down to what figures need."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchmmc.analysis.derived import angle_density, in_broken_vacua
from torchmmc.data import Array
from torchmmc.runs.run import Run

_HISTORY_POINTS = 1000
_EARLY_STEPS = 100
_HISTORY_CHAINS = 32
_DENSITY_BINS = 150


@dataclass
class History:
    """The course of a run in time.

    The first few chains, warm-up included. A long run is thinned, but not its first steps.
    """

    steps: Array
    eigenvalues: Array  # (chains, steps, M·N)
    free_energy: Array  # (chains, steps)
    warmup: int
    density: tuple[Array, Array]  # heights and edges, over the kept draws of all chains
    oriented: bool  # whether draws that break the symmetry are shown with tr Φ ≥ 0
    angles: tuple[Array, Array] | None = None  # the density of a holonomy's
    histograms: dict[str, dict[str, Array]] = field(default_factory=dict)


def history_of(run: Run, all_chains: bool) -> History:
    contents = run._contents

    def flat(eigenvalues: Array, folded: Any) -> Array:
        eigenvalues = eigenvalues.reshape(*eigenvalues.shape[:2], math.prod(eigenvalues.shape[2:]))
        return np.where((folded & (eigenvalues.sum(2) < 0))[..., None], -eigenvalues, eigenvalues)

    # Folding a symmetric phase would tilt it.
    broken = np.zeros(run.samples["m1"].shape, bool)
    if contents.record["even"] and contents.draws.count:
        broken = in_broken_vacua(run.samples["m1"], contents.mixture.occupancy.labels)
    mostly = bool(broken.size) and (run.weights * broken).sum() > 0.5

    early, kept = (part["free_energy"].shape[1] for part in (run.warmup_samples, run.samples))
    steps = np.append(
        1 + np.arange(early), early + run.config["run"]["thin"] * (1 + np.arange(kept))
    )
    index = np.arange(len(steps))
    shown = index[(steps <= _EARLY_STEPS) | (index % math.ceil(len(steps) / _HISTORY_POINTS) == 0)]

    own = run._with_spectra

    def picked(name: str) -> Array:
        rows = slice(None) if name == "eigenvalues" else own
        first, later = (
            part[name][rows][:_HISTORY_CHAINS] for part in (run.warmup_samples, run.samples)
        )
        return np.concatenate(
            [first[:, shown[shown < early]], later[:, shown[shown >= early] - early]], 1
        )

    source = run.samples if kept else run.warmup_samples
    spectra = flat(source["eigenvalues"], broken[own] if kept else False)
    weights = np.broadcast_to(run.spectrum_weights[..., None], spectra.shape) if kept else None
    density = np.histogram(spectra, _DENSITY_BINS, density=True, weights=weights)
    eigenvalues = flat(picked("eigenvalues"), mostly)
    eigenvalues = eigenvalues if all_chains else eigenvalues[:1].copy()
    gauged = contents.lattice.get("gauged")
    return History(
        steps[shown],
        eigenvalues,
        picked("free_energy"),
        early,
        density,
        bool(broken.any()),
        angle_density(run.samples["angles"], run.weights) if kept and gauged else None,
    )
