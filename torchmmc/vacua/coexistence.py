"""The coupling at which two phases weigh the same."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.analysis.catalogue import Catalogue, distances
from torchmmc.data import Array
from torchmmc.targets import make_target
from torchmmc.vacua.standalone import Scouted, SearchOptions, catalogue_of, scouted
from torchmmc.vacua.weights.priority import total

Build = Callable[[float], Action]

_HALVINGS = 7
_NEAR = 0.05  # the share of the range over which a lead is taken to be linear in the coupling


def at_one_loop(build: Build, low: float, high: float) -> float | None:
    """For trace actions."""
    ends = [low, high]
    catalogues = [catalogue_of(build(end)) for end in ends]
    tolerance = 1e-3 * abs(high - low)
    while True:
        leaders = np.array([catalogue.minima[catalogue.peak(0)] for catalogue in catalogues])
        leads = [_lead(catalogue, leaders) for catalogue in catalogues]
        span = ends[1] - ends[0]
        # The lead is nearly linear in the coupling once both phases exist at both ends.
        if leads[0] > 0 > leads[1] and (leads[0] - leads[1] < 20 or abs(span) <= tolerance):
            return ends[0] + span * leads[0] / (leads[0] - leads[1])
        if abs(span) <= tolerance:
            return None
        share = leads[0] / (leads[0] - leads[1]) if leads[0] > 0 > leads[1] else 0.5
        middle = ends[0] + span * min(max(share, 0.1), 0.9)
        catalogue = catalogue_of(build(middle))
        leader = catalogue.minima[catalogue.peak(0)]
        side = int(distances(leader, leaders, catalogue.even).argmin())
        ends[side], catalogues[side] = middle, catalogue


def _lead(catalogue: Catalogue, pair: Array) -> float:
    """log Z of the phase nearest to pair[0] less that nearest to pair[1]; 0 if they are one."""
    first, second = catalogue.phase_log_weights()[catalogue.phases[catalogue.nearest(pair)]]
    return float(first - second)


@dataclass
class _Lead:
    """log Z of one phase less that of the other, with its error and its slope in the coupling."""

    value: float
    error: float
    slope: float


def by_weighing(
    build: Build, low: float, high: float, options: SearchOptions
) -> tuple[float, float] | None:
    """For any action: the coupling and its error.

    Draws of the heaviest phase at either end are carried to a point between them, where scouts
    show what has become of them. Where both phases exist, d log Z/dg = −⟨∂S/∂g⟩ aims the next
    point; elsewhere the range is halved.
    """
    ends, span = [low, high], high - low
    leaders = [_leader(scouted(build(end), options.coarse())) for end in ends]
    middle, fine = (low + high) / 2, False
    for _ in range(_HALVINGS + 3):
        carried = [("low", leaders[0]), ("high", leaders[1])]
        survey = scouted(build(middle), options if fine else options.coarse(), carried)
        phases = [survey.phase_of(name) for name, _ in carried]
        lead = _weighed_lead(survey, phases, build, middle, span)
        guess = middle - lead.value / lead.slope if lead and lead.slope else np.nan
        error = abs(lead.error / lead.slope) if lead and lead.slope else np.nan
        if fine and abs(guess - middle) <= max(_NEAR * abs(span), 2 * error):
            return (guess, error) if min(low, high) <= guess <= max(low, high) else None
        if not lead or abs(lead.value) > 3 * lead.error:
            side = phases.index(0) if lead and 0 in phases else _nearer(survey, leaders)
            ends[side], leaders[side] = middle, _leader(survey)
        fine = min(ends) < guess < max(ends)
        if not fine and abs(ends[1] - ends[0]) < 0.5**_HALVINGS * 1.5 * abs(span):
            break
        middle = guess if fine else (ends[0] + ends[1]) / 2
    # Two vacua that no scout can hold at once may still differ by a jump.
    return ((ends[0] + ends[1]) / 2, abs(ends[1] - ends[0]) / 2) if lead else None


def _leader(survey: Scouted) -> Tensor:
    return survey.vacua[int(np.flatnonzero(survey.atlas.phases == 0)[0])].draws[0]


def _nearer(survey: Scouted, leaders: list[Tensor]) -> int:
    """The end whose heaviest phase looks more like the one here."""
    own, *others = survey.features(torch.stack([_leader(survey), *leaders]))
    return int(np.argmin([np.square((own - other)[-survey.target.N :]).sum() for other in others]))


def _weighed_lead(
    survey: Scouted, phases: list[int | None], build: Build, coupling: float, span: float
) -> _Lead | None:
    if None in phases or phases[0] == phases[1]:
        return None
    step, atlas = 1e-4 * span, survey.atlas
    above, below = (make_target(build(coupling + s), survey.target.device) for s in (step, -step))
    slopes = [(below.energy(v.draws) - above.energy(v.draws)).mean() for v in survey.vacua]
    slope_of = torch.stack(slopes).cpu().numpy() / (2 * step)
    sums = []
    for phase in phases:
        members = (atlas.phases == phase) & np.isfinite(atlas.log_weights)
        if not members.any():
            return None
        log_z, error = total(atlas.log_weights[members], atlas.errors[members])
        sums.append((log_z, error, np.exp(atlas.log_weights[members] - log_z) @ slope_of[members]))
    (one, error, slope), (other, other_error, other_slope) = sums
    return _Lead(one - other, float(np.hypot(error, other_error)), float(slope - other_slope))
