"""The summary of a run, as `summary.json` holds it."""

from functools import partial
from typing import Any

import numpy as np

from torchmmc.analysis.draws import STATS, Draws
from torchmmc.analysis.jackknife import function_of_means
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.analysis.tails import NO_ERROR, NO_MEAN, pareto_k
from torchmmc.analysis.warnings import convergence_warnings, sampler_warnings, vacuum_warnings
from torchmmc.data import FORMAT, strict
from torchmmc.vacua.vacua import Vacua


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
        "seconds": {"warmup": 0.0, "sampling": 0.0},
        "compiled": None,
        "parameters": {},
        "search": None,
        "vacua": [],
        "warnings": [],
        **facts,
    }


def summarise(
    outlined: dict[str, Any], record: dict[str, Any], draws: Draws, vacua: Vacua | None
) -> dict[str, Any]:
    """Complete an outline."""
    summary: dict[str, Any] = outlined | {"observables": {}, "array_observables": {}, "vacua": []}
    summary["search"] = vacua.search if vacua else None
    summary["warnings"] = sampler_warnings(summary, record["config"])
    if not draws.count:
        return summary
    mixture = Mixture(Occupancy(draws, vacua, record["even"]))
    listed = mixture.occupancy.listed(several_matrices=len(record["shape"]) > 2)
    for name, empty in draws.layout.items():
        if empty.ndim > 2 and name != "eigenvalues":
            mean, error = function_of_means(np.asarray, [draws.pieces(name)], mixture)
            summary["array_observables"][name] = {"mean": mean.tolist(), "error": error.tolist()}
        elif empty.ndim == 2 and not name.startswith(STATS):
            summary["observables"][name], each = mixture.estimates(
                name, partial(draws.pieces, name), listed
            )
            if (k := pareto_k(draws.pieces(name), mixture)) > NO_ERROR:
                for estimate in (summary["observables"][name], *each.values()):
                    estimate |= {"error": None, "pareto_k": k} | (
                        {"mean": None} if k > NO_MEAN else {}
                    )
            for index, vacuum in listed.items():
                vacuum.setdefault("observables", {})[name] = each[index]
                if name in ("free_energy", "abs_m1") and vacuum["occupancy"]:
                    vacuum[name] = each[index]["mean"]
    summary["vacua"] = list(listed.values())
    summary["warnings"] += convergence_warnings(summary, record["even"])
    summary["warnings"] += vacuum_warnings(mixture, summary, record["shape"][-1])
    return dict(strict(summary))
