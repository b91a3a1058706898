"""The summary of a run, as `summary.json` holds it."""

from typing import Any

from torchmmc.analysis import lacks
from torchmmc.analysis.draws import STATS, Draws
from torchmmc.analysis.estimator import Estimator, NamedReach, Series, together
from torchmmc.analysis.in_time import sign_in_time
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.analysis.phases import Phases, with_imaginary
from torchmmc.analysis.precision import imprecise
from torchmmc.analysis.warnings import (
    QUENCHED,
    infinity_warnings,
    lattice_warnings,
    sampler_warnings,
    tail_warnings,
    vacuum_warnings,
)
from torchmmc.data import COEFFICIENTS, FORMAT, SOME_PHASES, strict
from torchmmc.vacua.vacua import Vacua


def outline(status: str, draws: int, facts: dict[str, Any]) -> dict[str, Any]:
    """A summary with nothing computed from the draws, cheap enough for every checkpoint."""
    return {
        "format": FORMAT,
        "status": status,
        "draws": draws,
        "steps": 0,
        "converged": False,
        "lacks": [],
        "observables": {},
        "array_observables": {},
        "sign": None,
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


def enter(
    summary: dict[str, Any],
    estimator: Estimator,
    phases: Phases | None,
    name: str,
    listed: dict[int, dict[str, Any]],
) -> dict[str, Any]:
    """Put an observable's estimate into a summary and its `listed` vacua.

    It returns the estimate without any phase, which tells how good the draws are.
    """
    series = estimator.series(name)
    found = drawn = _estimate(estimator, series, name, listed)
    if phases:
        summary.setdefault("phase_quenched", {})[name] = drawn
        found = with_imaginary(*(_estimate(estimator, each) for each in phases.parts(series)))
    summary["array_observables" if series.shape else "observables"][name] = found
    return drawn


def _estimate(
    estimator: Estimator,
    series: Series,
    name: str = "",
    listed: dict[int, dict[str, Any]] | None = None,
) -> dict[str, Any]:
    if series.shape:
        return together(estimator.means(series), series.shape)
    mean = estimator.mean(series, listed or ())
    for index, vacuum in (listed or {}).items():
        vacuum.setdefault("observables", {})[name] = mean.quoted(index)
        if name in ("free_energy", "abs_m1") and vacuum["occupancy"]:
            vacuum[name] = mean.quoted(index)["mean"]
    return mean.quoted()


def summarise(
    outlined: dict[str, Any],
    record: dict[str, Any],
    draws: Draws,
    vacua: Vacua | None,
    reach: NamedReach | None = None,
) -> dict[str, Any]:
    """Complete an outline. Only a live run can say how far its observables `reach`."""
    summary: dict[str, Any] = outlined | {"observables": {}, "array_observables": {}, "vacua": []}
    summary.pop("phase_quenched", None)
    summary["search"] = vacua.search.for_summary() if vacua else None
    summary["warnings"] = sampler_warnings(summary, record["config"], draws)
    if not draws.count:
        return summary
    mixture = Mixture(Occupancy(draws, vacua, record["even"]))
    estimator = Estimator(draws, mixture, find=reach)
    listed = mixture.occupancy.listed(several_matrices=len(record["shape"]) > 2)
    phases, every = Phases.of(estimator), {}
    for name in draws.layout:
        if name != "eigenvalues" and not name.startswith((STATS, COEFFICIENTS)):
            every[name] = enter(summary, estimator, phases, name, listed)
    summary |= {"vacua": list(listed.values()), "reaches": estimator.reaches}
    summary["sign"] = phases and phases.quoted()
    if SOME_PHASES in draws.layout:
        summary |= {"sign": sign_in_time(draws, mixture), "phase_quenched": dict(every)}
        summary["warnings"].append(QUENCHED)
    telling = lacks.judged(every, record["even"] and (not vacua or vacua.even))
    lacking = [
        *lacks.far_tails(every),
        *lacks.slow_chains(
            telling | (phases.estimates if phases else {}), summary["draws"], summary["steps"]
        ),
        *(lacks.faint_sign(phases, summary["steps"]) if phases else ()),
        *(lacks.unequal_energies(every) if "lattice" in record else ()),
        *lacks.unsampled(mixture),
        *lacks.seldom_tunnelling(mixture, summary["steps"]),
        *imprecise(summary, record["config"]["run"]),
    ]
    summary["converged"] = not lacking
    summary["lacks"] = [{"reason": each.reason, "steps": round(each.steps)} for each in lacking]
    summary["warnings"] += [
        *tail_warnings(every),
        *infinity_warnings(telling),
        *(each.warning for each in lacking),
        *(lattice_warnings(summary, record["lattice"]) if "lattice" in record else ()),
        *vacuum_warnings(mixture),
    ]
    if estimator.escape:
        summary |= {"converged": False, "lacks": [], "warnings": [estimator.escape]}
    return dict(strict(summary))
