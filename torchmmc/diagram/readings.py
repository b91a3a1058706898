"""What a diagram needs to know of one point, from the minima of A or from a run."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.derived import angle_density, in_broken_vacua, is_broken, response
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.phases import Phases
from torchmmc.analysis.warnings import NOTICES
from torchmmc.data import Array
from torchmmc.runs.run import Run
from torchmmc.vacua.report import Report
from torchmmc.vacua.vacua import Vacua

# Where a cut splits, the density vanishes as x². The middle spacing is then this many times its
# neighbours, up to O(N^(−2/3)): in a minimum of A, and between quantiles of the thermal density.
_SPLIT_AT_REST, _SPLIT_THERMAL = 6.9, 4.45
_MACROSCOPIC = 0.2  # of the eigenvalues' root mean square
_LEAST_DRAWS = 20  # in a vacuum, to read it from them


@dataclass
class Phase:
    """One phase at one point.

    Attributes:
        spectrum: ascending, with tr Φ ≥ 0 if it breaks the mirror symmetry.
        broken: None where there is no symmetry to break, or several cuts tell it apart anyway.
        log_weight: relative to the heaviest phase, with its `error`.
        order: the order parameter within this phase.
        density: of the eigenvalues, or of the angles if there is a gauge field.
        deconfined: None without a gauge field.
        several: whether the spectrum is that of several matrices together.
        folded: whether the density is that of draws turned to tr Φ ≥ 0.
    """

    spectrum: Array
    cuts: int
    broken: bool | None
    log_weight: float
    error: float
    order: float
    density: tuple[Array, Array]
    deconfined: bool | None = None
    several: bool = False
    folded: bool = False

    @property
    def name(self) -> str:
        words = ["one cut", "two cuts", "three cuts"]
        cuts = words[self.cuts - 1] if self.cuts <= len(words) else "many cuts"
        name = cuts + {None: "", True: ", ordered", False: ", symmetric"}[self.broken]
        if self.deconfined is None:
            return name
        gauge = "deconfined" if self.deconfined else "confined"
        return gauge if self.cuts == 1 and not self.broken else f"{gauge}, {name}"

    def has_a_new_cut(self, before: "Phase") -> bool:
        """Whether an eigenvalue lies far from all those `before`. None does if a cut splits."""
        x = before.spectrum
        distances = np.abs(self.spectrum[:, None] - x).min(1)
        return bool(
            distances.max() > 2 * np.median(np.diff(x)) and distances.max() > 0.05 * np.ptp(x)
        )


@dataclass
class Reading:
    """What is known of one point.

    `phases` are heaviest first. `fault` is empty, `failed` or `unbounded`.

    An unbounded action has phases if it has a well.

    Attributes:
        responses: the susceptibility and specific heat in the heaviest vacuum, with errors.
        order: the order parameter over all vacua, and its error.
        unweighed: whether a vacuum that may be the heaviest is missing from the phases.
        escapes: the rate at which walkers leave a sampled well, and its error.
    """

    phases: list[Phase] = field(default_factory=list)
    even: bool = False
    fault: str = ""
    notes: list[str] = field(default_factory=list)
    responses: dict[str, tuple[float, float]] = field(default_factory=dict)
    order_name: str = "abs_m1"
    order: tuple[float | None, float | None] = (None, None)
    unweighed: bool = False
    escapes: tuple[float, float] | None = None

    @property
    def sampled(self) -> bool:
        return bool(self.responses)


def _gaps(spectrum: Array, ratio: float) -> NDArray[np.intp]:
    """The indices of the spacings that separate two cuts."""
    spacings = np.diff(spectrum)
    if len(spacings) < 2:
        return np.zeros(0, int)
    padded = np.pad(spacings, 1, mode="reflect")
    beside = np.stack([padded[:-2], padded[2:]])
    # Beside a lone eigenvalue, the other neighbour is a gap too.
    usual = np.minimum(np.sqrt(beside.prod(0)), 1.3 * beside.min(0))
    return np.flatnonzero(spacings > ratio * usual)


def _unaudited(search: Report) -> list[str]:
    return [search.audit_text()] if search.unaudited else []


def from_minima(vacua: Vacua, order: tuple[float, float]) -> Reading:
    phases = []
    for number, log_weight in enumerate(vacua.phase_log_weights()):
        x = vacua.centres[vacua.peak(number)]
        gaps = _gaps(x, _SPLIT_AT_REST)
        # At odd N the middle eigenvalue must choose a side, and that is no order.
        broken = abs(x.mean()) > min(_MACROSCOPIC, 2 / len(x)) * np.sqrt(np.mean(x**2))
        heights = 1 / (len(x) * np.diff(x))
        heights[gaps] = 0
        tells = vacua.even and not len(gaps)
        m1 = float(abs(x.mean()) if vacua.even else x.mean())
        own = len(gaps) + 1, bool(broken) if tells else None, float(log_weight), 0.5**0.5
        phases.append(Phase(x, *own, m1, (heights, x), folded=vacua.even and bool(broken)))
    fault, name = "unbounded" * vacua.search.falls, "abs_m1" if vacua.even else "m1"
    notes = vacua.warnings() + _unaudited(vacua.search)
    return Reading(phases, vacua.even, fault, notes, {}, name, order)


def from_run(run: Run, record: dict[str, Any]) -> Reading:
    """The reading of a sampled point. Its search may have revised whether the action is even."""
    even, lattice = record["even"], record.get("lattice", {})
    search = Report.of_summary(run.summary) or Report()
    notes = [warning for warning in run.summary["warnings"] if warning not in NOTICES]
    notes += _unaudited(search)
    if not run.summary["draws"] or search.flat:
        return Reading(fault="failed", notes=notes)
    estimator, mixture = run._contents.estimator(), run._contents.mixture
    if (phased := Phases.of(estimator)) and phased.lost:
        return Reading(fault="failed", notes=notes)
    fault, vacua = "unbounded" * search.unbounded, mixture.vacua
    if fault and not (vacua and vacua.well):
        return Reading(fault=fault, notes=notes)
    even, samples = even and (not vacua or vacua.even), run.samples
    name = "dirac_order" if "dirac_order" in samples else "abs_m1"
    name = "m2" if not samples[name].any() else name if even or name != "abs_m1" else "m1"
    gauged, named = bool(lattice.get("gauged")), name
    name = "polyakov" if gauged else name
    order = run.summary["observables"][name]["mean"], run.summary["observables"][name]["error"]
    top = mixture.occupancy.labels == mixture.held().argmax() if vacua else None
    responses = {"susceptibility": response(estimator, name, within=top)}
    if not lattice:  # there, Var(S) only counts the sites
        responses["specific heat"] = response(estimator, "action", within=top)
    if not (phases := _sampled(run, mixture, named, even, lattice, phased)):
        return Reading(fault="failed", notes=["no vacuum was weighed", *notes])
    unweighed = bool(vacua and np.isnan(_with_drawn_weights(vacua, mixture).log_weights).any())
    rate, error = search.escape_rate, search.escape_rate_error
    escapes = None if rate is None or error is None else (rate, error)
    return Reading(phases, even, fault, notes, responses, name, order, unweighed, escapes)


def _with_drawn_weights(vacua: Vacua, mixture: Mixture) -> Vacua:
    """Where the means pool all draws, a vacuum that was not weighed has its share of those."""
    lacking = np.isnan(vacua.log_weights)
    drawn = lacking & (mixture.visits > _LEAST_DRAWS)
    if mixture.weighted or lacking.all() or not drawn.any():
        return vacua
    ratios = np.maximum(mixture.visits, 1) / max(mixture.visits[~lacking].sum(), 1)
    error = 2 / math.sqrt(max(mixture.occupancy.moves.total(), 1))
    return replace(
        vacua,
        log_weights=np.where(drawn, vacua.total()[0] + np.log(ratios), vacua.log_weights),
        errors=np.where(drawn, error, vacua.errors),
    )


def _sampled(
    run: Run,
    mixture: Mixture,
    name: str,
    even: bool,
    lattice: dict[str, Any],
    phased: Phases | None,
) -> list[Phase]:
    samples, labels, vacua = run.samples, mixture.occupancy.labels, mixture.vacua
    spectra = samples["eigenvalues"].reshape(*labels.shape, -1)
    folded = in_broken_vacua(samples["m1"], labels) & even
    spectra = np.where((folded & (samples["m1"] < 0))[..., None], -spectra, spectra)
    size = np.sqrt(
        samples[name] if name == "dirac_order" else samples["abs_m1"] ** 2 / samples["m2"]
    )
    several, n = samples["eigenvalues"].ndim > 3, samples["eigenvalues"].shape[-1]
    symmetric = even and name != "m2"

    def phase(values: Array, sizes: Array, order: float, weight: tuple[float, float]) -> Phase:
        count = n + n % 2  # an odd one would put a quantile into the gap of a symmetric density
        quantiles = np.quantile(values, (np.arange(n) + 0.5) / n)
        halves = np.quantile(values, (np.arange(count) + 0.5) / count)
        # A quantile that falls into a gap splits it in two.
        fewer, more = sorted(len(_gaps(each, _SPLIT_THERMAL)) for each in (quantiles, halves))
        cuts = 1 + (fewer or (min(more, 1) if len(_gaps(halves, _SPLIT_THERMAL)) else 0))
        broken = sizes.mean() > _MACROSCOPIC and (sizes.size < 10 or is_broken(sizes))
        tells = symmetric and (cuts == 1 or several)
        density = np.histogram(values, 80, density=True)
        spectrum = np.quantile(values, (np.arange(spectra.shape[-1]) + 0.5) / spectra.shape[-1])
        kind = cuts, bool(broken) if tells else None
        return Phase(spectrum, *kind, *weight, order, density, several=several)

    def drawn(own: Any, weight: tuple[float, float]) -> Phase:
        found = phase(spectra[own], size[own], samples[name][own].mean(), weight)
        found.folded = bool(folded[own].any())
        return _with_angles(found, samples["angles"][own]) if lattice.get("gauged") else found

    if not vacua:
        return [drawn(..., (0, 0))]
    phases, vacua = [], _with_drawn_weights(vacua, mixture)
    weight_of = partial(phased.by_vacuum().weight, vacua) if phased else vacua.total
    for members in _merged(vacua, several):
        index, weight = members[0], weight_of(members)
        if (own := labels == index).sum() > _LEAST_DRAWS:
            phases.append(drawn(own, weight))
            continue
        draws = vacua.draws[index]  # in time, each ends in the matrix of its angles
        x = _spectra(draws[:, :-1] if lattice else draws, even)
        sizes = np.abs(x.mean(1)) / np.sqrt(np.mean(x**2))
        phases.append(phase(x, sizes, vacua.previews[name][index], weight))
        phases[-1].folded = even
        if lattice.get("gauged"):
            phases[-1] = _with_angles(phases[-1], draws[:, -1].diagonal(0, 1, 2))
    phases.sort(key=lambda each: -each.log_weight)
    for each in reversed(phases):
        each.log_weight -= phases[0].log_weight
    return phases


def _with_angles(phase: Phase, angles: Array) -> Phase:
    """The phase with its gauge field described.

    It is deconfined once |P| has come a third of the way from that of a random unitary to 1.

    At large N that is its mean at the free model's transition.
    """
    loops = np.exp(1j * angles).mean(-1, keepdims=True)
    size, random = float(np.abs(loops).mean()), math.sqrt(math.pi) / 2 / angles.shape[-1]
    density = angle_density(np.angle(np.exp(1j * angles) * loops.conj()))
    return replace(phase, order=size, density=density, deconfined=size > random + (1 - random) / 3)


def _merged(vacua: Vacua, several: bool) -> list[NDArray[np.intp]]:
    """The weighed vacua of each phase. Of one matrix, all ways to fill so many cuts are one."""
    keys = [
        -len(filling) if not several and len(filling) > 1 else phase
        for filling, phase in zip(vacua.fillings, vacua.phases.tolist(), strict=True)
    ]
    weighed = np.isfinite(vacua.log_weights) | (len(keys) == 1)
    groups = [np.flatnonzero((np.array(keys) == key) & weighed) for key in dict.fromkeys(keys)]
    return [group for group in groups if len(group)]


def _spectra(packed: Array, even: bool) -> Array:
    """The eigenvalues (draws, M N) of packed matrices."""
    x = np.linalg.eigvalsh(((1 + 1j) * packed + (1 - 1j) * packed.mT) / 2).reshape(len(packed), -1)
    return np.asarray(x * np.where(even & (x.sum(1, keepdims=True) < 0), -1, 1))
