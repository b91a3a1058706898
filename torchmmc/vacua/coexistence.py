"""The coupling at which two phases weigh the same."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.chains.chains import Chains
from torchmmc.data import Array
from torchmmc.targets import make_target
from torchmmc.targets.target import Target
from torchmmc.vacua.distances import distances
from torchmmc.vacua.features import features_of
from torchmmc.vacua.search import Start
from torchmmc.vacua.standalone import SearchOptions, signs_of, vacua_of
from torchmmc.vacua.vacua import Vacua, shares

Build = Callable[[float], Action]

_HALVINGS = 7  # of the range; each is a whole search
_NEAR = 0.05  # the share of the range over which a lead is taken to be linear in the coupling
_TOLERANCE = 1e-3  # the share of the range below which one loop looks no closer
_LINEAR = 20  # a change of the lead in log Z, over which one loop interpolates
_INSIDE = 0.1  # the least share of the range that a step cuts off, so that it keeps shrinking
_NUDGE = 1e-4  # of the range, for the difference that gives ∂S/∂g
_NOISES = 128  # vectors for each draw, that estimate the share of fermions in it


def at_one_loop(build: Build, low: float, high: float) -> float | None:
    """The coupling of equal weights, from the minima of an action of the eigenvalues."""
    ends = [low, high]
    found = [vacua_of(build(end), SearchOptions()) for end in ends]
    tolerance = _TOLERANCE * abs(high - low)
    while True:
        leaders = np.array([vacua.centres[vacua.peak(0)] for vacua in found])
        leads = [_lead(vacua, leaders) for vacua in found]
        span = ends[1] - ends[0]
        # The lead is nearly linear in the coupling once both phases exist at both ends.
        if leads[0] > 0 > leads[1] and (leads[0] - leads[1] < _LINEAR or abs(span) <= tolerance):
            return ends[0] + span * leads[0] / (leads[0] - leads[1])
        if abs(span) <= tolerance:
            return None
        share = leads[0] / (leads[0] - leads[1]) if leads[0] > 0 > leads[1] else 0.5
        middle = ends[0] + span * min(max(share, _INSIDE), 1 - _INSIDE)
        vacua = vacua_of(
            action := build(middle), SearchOptions(), carried=[(action, v) for v in found]
        )
        leader = vacua.centres[vacua.peak(0)]
        side = int(distances(leader, leaders, vacua.even).argmin())
        ends[side], found[side] = middle, vacua


def _lead(vacua: Vacua, pair: Array) -> float:
    """log Z of the phase nearest to pair[0] less that nearest to pair[1]; 0 if they are one."""
    first, second = vacua.phase_log_weights()[vacua.phases[vacua.label(pair)]]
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
    """The coupling of equal weights and its error, for any action.

    Draws of the heaviest phase at either end are carried to a point between them, where scouts
    show what has become of them. Where both phases exist, d log Z/dg = −⟨∂S/∂g⟩ aims the next
    point; elsewhere the range is halved.
    """
    ends, span, device = [low, high], high - low, options.device
    leaders = [_leader(vacua_of(build(end), options.coarse()), device) for end in ends]
    middle, fine = (low + high) / 2, False
    for _ in range(_HALVINGS + 3):
        carried = [Start(leaders[0], "low"), Start(leaders[1], "high")]
        vacua = vacua_of(action := build(middle), options if fine else options.coarse(), carried)
        phases = [_phase_of(vacua, start.name) for start in carried]
        lead = _weighed_lead(vacua, phases, build, middle, _NUDGE * span, options)
        guess = middle - lead.value / lead.slope if lead and lead.slope else np.nan
        error = abs(lead.error / lead.slope) if lead and lead.slope else np.nan
        if fine and abs(guess - middle) <= max(_NEAR * abs(span), 2 * error):
            return (guess, error) if min(low, high) <= guess <= max(low, high) else None
        if not lead or abs(lead.value) > 3 * lead.error:
            leader = _leader(vacua, device)
            side = phases.index(0) if lead and 0 in phases else _nearer(action, leader, leaders)
            ends[side], leaders[side] = middle, leader
        fine = min(ends) < guess < max(ends)
        if not fine and abs(ends[1] - ends[0]) < 0.5**_HALVINGS * 1.5 * abs(span):
            break
        middle = guess if fine else (ends[0] + ends[1]) / 2
    # Two vacua that no scout can hold at once may still differ by a jump.
    return ((ends[0] + ends[1]) / 2, abs(ends[1] - ends[0]) / 2) if lead else None


def _leader(vacua: Vacua, device: torch.device) -> Tensor:
    return torch.tensor(vacua.draws[vacua.peak(0)][0], device=device)


def _phase_of(vacua: Vacua, start: str) -> int | None:
    pairs = zip(vacua.phases.tolist(), vacua.starts, strict=True)
    return next((phase for phase, names in pairs if start in names), None)


def _nearer(action: Action, leader: Tensor, leaders: list[Tensor]) -> int:
    """The end whose heaviest phase looks more like the one here."""
    target = make_target(action, leader.device)
    seen = features_of(target.space, target, None)(torch.stack([leader, *leaders]))
    return int(np.square(seen[1:] - seen[0])[:, -action.N :].sum(1).argmin())


def _energy(target: Target, points: Tensor) -> Tensor:
    """With an estimate for any fermions in time, whose noise is the same at all couplings."""
    if not (fermions := target.time_fermions):
        return target.energy(points)
    generator = torch.Generator(target.device).manual_seed(0)
    state = Chains(target, points.repeat_interleave(_NOISES, 0)).state
    return target.energy(points) - fermions.log_weight(state, generator).view(-1, _NOISES).mean(1)


def _weighed_lead(
    vacua: Vacua, phases: list[Any], build: Build, at: float, step: float, options: SearchOptions
) -> _Lead | None:
    if None in phases or phases[0] == phases[1]:
        return None
    device, signs = options.device, signs_of(build(at), vacua, options)
    draws = [torch.tensor(own, device=device) for own in vacua.draws]
    above, below = (make_target(build(at + s), device) for s in (step, -step))
    slopes = [(_energy(below, x) - _energy(above, x)).mean() for x in draws]
    slope_of = torch.stack(slopes).cpu().numpy() / (2 * step)
    sums = []
    for phase in phases:
        members = (vacua.phases == phase) & np.isfinite(vacua.log_weights)
        if not members.any():
            return None
        weight = signs.weight(vacua, members) if signs else vacua.total(members)
        sums.append((*weight, shares(vacua.log_weights[members]) @ slope_of[members]))
    (one, error, slope), (other, other_error, other_slope) = sums
    return _Lead(one - other, float(np.hypot(error, other_error)), float(slope - other_slope))
