"""The vacuum search without sampling."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchmmc import checks
from torchmmc.actions.base import Action
from torchmmc.analysis.catalogue import Catalogue, distances
from torchmmc.data import Array
from torchmmc.errors import InputError
from torchmmc.machine import CPU, require_memory
from torchmmc.targets import make_target, target_type
from torchmmc.targets.validation import check_action
from torchmmc.vacua.search import search


@torch.no_grad()
def _catalogue(action: Action) -> Catalogue:
    if not target_type(action).on_eigenvalues:
        raise InputError(
            f"vacua can be weighed only for a TraceAction, and {type(action).__name__} is not "
            "one; sample it from several starts instead"
        )
    require_memory(200 * action.N**2, CPU, "lower model.N")
    target = make_target(action, CPU)
    assert target.spectral
    check_action(target, target.probes())
    catalogue = search(target.spectral.potential, target.even)
    if catalogue is None:
        raise InputError("the free energy has no minimum; is the action bounded below?")
    return catalogue


def find_vacua(action: Action) -> list[dict[str, Any]]:
    """The vacua of a `TraceAction`, heaviest first, without sampling.

    Each has the keys of the summary's `vacua` except `occupancy`, and also `eigenvalues`, the
    minimum of A itself. `phase` is 0 for the vacua of the heaviest phase.
    """
    catalogue = _catalogue(action)
    return [
        {**catalogue.describe(index), "eigenvalues": catalogue.minima[index]}
        for index in catalogue.notable()
    ]


def find_transition(build: Callable[[float], Action], low: float, high: float) -> float | None:
    """The coupling between `low` and `high` at which two phases weigh the same at one loop.

    `build` makes the action for a value of the coupling. The result is None if the phase that is
    heaviest at one end turns into that at the other without a jump. With several first-order
    transitions in the range, it is one of them.
    """
    ends = [checks.finite("low", low), checks.finite("high", high)]
    catalogues = [_catalogue(build(end)) for end in ends]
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
        catalogue = _catalogue(build(middle))
        leader = catalogue.minima[catalogue.peak(0)]
        side = int(distances(leader, leaders, catalogue.even).argmin())
        ends[side], catalogues[side] = middle, catalogue


def _lead(catalogue: Catalogue, pair: Array) -> float:
    """log Z of the phase nearest to pair[0] less that nearest to pair[1]; 0 if they are one."""
    first, second = catalogue.phase_log_weights()[catalogue.phases[catalogue.nearest(pair)]]
    return float(first - second)
