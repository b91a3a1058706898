"""The summary of a run, as `summary.json` holds it."""

from typing import Any

from torchmmc.analysis.catalogue import Catalogue
from torchmmc.analysis.draws import STATS, Draws
from torchmmc.analysis.estimates import estimate
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.analysis.warnings import convergence_warnings, sampler_warnings, vacuum_warnings
from torchmmc.data import FORMAT, strict


def outline(status: str, draws: int, facts: dict[str, Any]) -> dict[str, Any]:
    """A summary with nothing computed from the draws, cheap enough for every checkpoint."""
    return {
        "format": FORMAT,
        "status": status,
        "draws": draws,
        "steps": 0,
        "observables": {},
        "acceptance": {},
        "divergences": 0,
        "seconds": {"warmup": 0.0, "sampling": 0.0},
        "parameters": {},
        "vacua": [],
        "warnings": [],
        **facts,
    }


def summarise(
    known: dict[str, Any], record: dict[str, Any], draws: Draws, catalogue: Catalogue | None
) -> dict[str, Any]:
    """Complete an outline."""
    summary: dict[str, Any] = known | {"observables": {}, "vacua": []}
    summary["warnings"] = sampler_warnings(summary, record["config"])
    if not draws.count:
        return summary
    for name, empty in draws.layout.items():
        if empty.ndim == 2 and not name.startswith(STATS):
            pieces = (chunk[name] for chunk in draws.chunks([name]))
            summary["observables"][name] = estimate(pieces, len(empty), draws.count)
    occupancy = Occupancy(draws, catalogue, record["even"])
    summary["vacua"] = occupancy.vacua(several_matrices=len(record["shape"]) > 2)
    summary["warnings"] += convergence_warnings(summary, record["even"])
    summary["warnings"] += vacuum_warnings(occupancy)
    return dict(strict(summary))
