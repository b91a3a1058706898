"""Weighing the vacua of a finished search again, more finely.

Draws already carry their labels, so the vacua keep their order and their regions.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchmmc.targets.target import Target
from torchmmc.vacua.sampled.scouted import Scouted
from torchmmc.vacua.search import Request, Search
from torchmmc.vacua.vacua import Vacua

_LEAST_GAIN = 0.9  # the factor by which a refinement must lower some error


def refinement(
    kind: type[Scouted],
    target: Target,
    vacua: Vacua,
    aims: Sequence[float],
    steps: int,
    **more: Any,
) -> Search:
    """A search that brings the errors of the log weights to these `aims`, in so many steps.

    `more` are further fields of the `Request`.
    """
    wanted = {f"#{k}": aim for k, aim in enumerate(aims) if aim < vacua.errors[k]}
    request = Request(steps, steps, wanted=wanted, explores=False, **more)
    found = kind(target, request)
    return Search(found, found.take_up(vacua))


def has_gained(old: Vacua, new: Vacua) -> bool:
    """Whether a refinement has done so much that a further one is worth its steps."""
    return bool((new.errors < _LEAST_GAIN * old.errors).any())


def refined(old: Vacua, new: Vacua | None) -> Vacua:
    """The old vacua, with the new weights of those that are still the same and now better known."""
    log_z, errors = np.full((2, len(old)), np.nan)
    for index, names in enumerate(new.starts if new else ()):
        numbers = [int(name[1:]) for name in names if name.startswith("#")]
        if new and len(numbers) == 1:
            log_z[numbers], errors[numbers] = new.log_weights[index], new.errors[index]
    known, better = np.isfinite(log_z - old.log_weights), errors < old.errors
    if not (new and better.any()):
        return old
    if np.isnan(offset := new.log_z - old.log_z) and known.sum() < 2:
        return old
    # Those that keep their weights are placed by the vacua that both searches have weighed.
    trust = 1 / (errors[known] ** 2 + old.errors[known] ** 2)
    if np.isnan(offset):
        offset = np.average((old.log_weights - log_z)[known], weights=trust)
    log_weights = np.where(better, log_z + offset, old.log_weights)
    top = float(np.nanmax(log_weights))
    return replace(
        old,
        log_weights=log_weights - top,
        errors=np.where(better, errors, old.errors),
        log_z=old.log_z + top,
        search=replace(old.search, steps=old.search.steps + new.search.steps),
    )
