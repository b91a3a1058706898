"""The summary of a run, as `summary.json` holds it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from torchmmc.analysis.draws import STATS, Draws
from torchmmc.analysis.jackknife import function_of_means
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.analysis.tails import NO_ERROR, NO_EXACT_MEAN, NO_MEAN, pareto_k
from torchmmc.analysis.warnings import (
    convergence_warnings,
    energy_warnings,
    sampler_warnings,
    vacuum_warnings,
)
from torchmmc.data import FORMAT, strict
from torchmmc.vacua.vacua import Vacua

_MOMENTS = ("m1", "m2", "m3", "m4", "abs_m1")

IsBounded = Callable[[str, tuple[float, float]], bool]  # given the least and the largest draw


def outline(status: str, draws: int, facts: dict[str, Any]) -> dict[str, Any]:
    """A summary with nothing computed from the draws, cheap enough for every checkpoint."""
    return {
        "format": FORMAT,
        "status": status,
        "draws": draws,
        "steps": 0,
        "observables": {},
        "array_observables": {},
        "acceptance": {},
        "divergences": 0,
        "escapes": None,
        "seconds": {"warmup": 0.0, "sampling": 0.0},
        "compiled": None,
        "parameters": {},
        "search": None,
        "vacua": [],
        "warnings": [],
        **facts,
    }


def summarise(
    outlined: dict[str, Any],
    record: dict[str, Any],
    draws: Draws,
    vacua: Vacua | None,
    is_bounded: IsBounded | None = None,
) -> dict[str, Any]:
    """Complete an outline. `is_bounded` needs the observables themselves, and so a live run."""
    summary: dict[str, Any] = outlined | {"observables": {}, "array_observables": {}, "vacua": []}
    summary["search"] = vacua.search if vacua else None
    summary["warnings"] = sampler_warnings(summary, record["config"])
    if not draws.count:
        return summary
    mixture, tails = Mixture(Occupancy(draws, vacua, record["even"])), vacua.tails if vacua else {}
    listed = mixture.occupancy.listed(several_matrices=len(record["shape"]) > 2)
    for name, empty in draws.layout.items():
        if empty.ndim > 2 and name != "eigenvalues":
            mean, error = function_of_means(np.asarray, [draws.pieces(name)], mixture)
            k = np.broadcast_to(tails.get(name, 0), mean.shape)
            mean, error = (
                np.where(k > NO_EXACT_MEAN, np.nan, mean),
                np.where(k > NO_ERROR, np.nan, error),
            )
            summary["array_observables"][name] = {"mean": mean.tolist(), "error": error.tolist()}
        elif empty.ndim == 2 and not name.startswith(STATS):
            summary["observables"][name], each = mixture.estimates(
                name, partial(draws.pieces, name), listed
            )
            doubts = _tail(name, draws, mixture, float(np.max(tails.get(name, 0))), is_bounded)
            for estimate in (summary["observables"][name], *each.values()):
                estimate |= doubts
            for index, vacuum in listed.items():
                vacuum.setdefault("observables", {})[name] = each[index]
                if name in ("free_energy", "abs_m1") and vacuum["occupancy"]:
                    vacuum[name] = each[index]["mean"]
    summary["vacua"] = list(listed.values())
    summary["warnings"] += convergence_warnings(
        summary, record["even"] and (not vacua or vacua.even)
    )
    summary["warnings"] += energy_warnings(summary) if "lattice" in record else []
    summary["warnings"] += vacuum_warnings(mixture)
    return dict(strict(summary))


def _tail(
    name: str, draws: Draws, mixture: Mixture, known: float, is_bounded: IsBounded | None
) -> dict[str, Any]:
    """What a heavy tail changes in an estimate. `known` is the shape that the action implies."""
    # A moment is large only far out, where the action has told all that there is to know.
    fitted = 0.0 if known and name in _MOMENTS else pareto_k(draws.pieces(name), mixture)
    if max(known, fitted) <= NO_ERROR:
        return {}
    ends = np.array([(piece.min(), piece.max()) for piece in draws.pieces(name)], np.float64)
    if not known and is_bounded and is_bounded(name, (ends.min(), ends.max())):
        return {"skewed": True}
    no_mean = fitted > NO_MEAN or known > NO_EXACT_MEAN
    return {"error": None, "pareto_k": max(known, fitted)} | ({"mean": None} if no_mean else {})
