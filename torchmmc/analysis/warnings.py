"""The reasons not to trust a run's numbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchmmc.analysis.estimator import together
from torchmmc.analysis.functions import Result
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.vacua.vacua import RARE, Vacua

BIASED = (
    "sampler=hmc_c_paper uses the paper's acceptance rule, which is biased: "
    "its means are not those of exp(−S). Use sampler=hmc_c for results"
)

WEIGHTED = (
    "the chains were allotted to several vacua, so the raw draws do not follow exp(−S): weight "
    "them with run.weights. The summary and report do, and export writes them"
)

_SINGULAR = (
    "the function has a pole, or no value, within three errors of the means, as a ratio has if "
    "its denominator may be zero. Its error is withheld, and its value may be anything"
)

_R_HAT = 1.05
_LEAST_ESS = 100
_LEAST_TAUS = 50  # the length of a chain, in autocorrelation times
_LEAST_ACCEPTANCE = 0.3
# Among eigenvalues a trajectory diverges when two of them nearly meet. That happens in every
# region alike, so a small share of it hides nothing.
_ROUTINE_COLLISIONS = 0.1
_LEAST_TUNNELLINGS = 20
_ENERGIES_APART = 5.0  # errors
# The spacing times a frequency at which an oscillator's ground state is off by 20%, and by 3%.
_COARSE, _FINE = 1.5, 0.5


def sampler_warnings(summary: dict[str, Any], config: dict[str, Any]) -> list[str]:
    found = [BIASED] if config["sampler"]["name"] == "hmc_c_paper" else []
    trajectories = summary["steps"] * config["run"]["chains"]
    routine = _ROUTINE_COLLISIONS if config["sampler"]["name"] == "eigen" else 0
    if summary["divergences"] > routine * trajectories:
        found.append(
            f"{summary['divergences']} of {trajectories} trajectories "
            "diverged or overflowed, and were rejected; lower sampler.step_size or raise run.warmup"
        )
    acceptance = summary["acceptance"].get("hmc", 1.0)
    if acceptance < _LEAST_ACCEPTANCE:
        found.append(
            f"HMC accepted only {acceptance:.0%} of its trajectories; "
            "lower sampler.step_size or raise run.warmup"
        )
    return found


def convergence_warnings(summary: dict[str, Any], even: bool) -> list[str]:
    every = summary["observables"] | summary["array_observables"]
    # Under an even action, chains in mirror images differ in the odd moments and are no fault.
    judged = {k: v for k, v in every.items() if not (even and k in ("m1", "m3"))}
    judged = {k: v for k, v in judged.items() if "pareto_k" not in v or k == "action"}
    found = tail_warnings(every)
    if broken := [name for name, value in judged.items() if _lacks_a_mean(value)]:
        found.append(f"some draws of {', '.join(broken)} are not finite, so there is no mean")
    return found + slow_chain_warnings(judged, summary["draws"], judged["action"]["ess"] is None)


def _lacks_a_mean(estimate: dict[str, Any]) -> bool:
    return bool(np.isnan(np.array(estimate["mean"], np.float64)).any())


def tail_warnings(estimates: dict[str, dict[str, Any]]) -> list[str]:
    """The warnings about heavy tails.

    Only the action can show that a mean does not exist. Draws can only fail to give it.
    """
    found = []
    for name, value in estimates.items():
        if "pareto_k" not in value:
            continue
        where = " in some entries" * isinstance(value["mean"], list)
        lacks, advice = "a mean" if _lacks_a_mean(value) else "an error", ""
        if "lacks" in value:
            fault = f"are too heavy for it to have {value['lacks']}"
        else:
            fault, advice = f"reach too far for these draws to give {lacks}", "raise run.steps, or "
        found.append(
            f"the tails of {name} {fault}{where} (Pareto k = {value['pareto_k']:.2f}), so {lacks} "
            f"is withheld; {advice}use its quantiles or its logarithm"
        )
    if skewed := [name for name, value in estimates.items() if "skewed" in value]:
        found.append(
            f"a few draws make up much of the variance of {', '.join(skewed)}, so the error also "
            "covers rarer ones that were not drawn; raise run.steps to lower it"
        )
    return found


def slow_chain_warnings(
    estimates: dict[str, dict[str, Any]], draws: int, stuck: bool = False
) -> list[str]:
    found = []
    r_hats = {name: value["r_hat"] for name, value in estimates.items() if value["r_hat"]}
    if r_hats and r_hats[worst := max(r_hats, key=r_hats.__getitem__)] > _R_HAT:
        found.append(
            f"the chains disagree: R-hat of {worst} is {r_hats[worst]:.2f}; "
            "raise run.warmup and run.steps"
        )
    short = [
        name
        for name, value in estimates.items()
        if value["ess"] and (value["ess"] < _LEAST_ESS or draws < _LEAST_TAUS * value["tau_int"])
    ]
    if short or stuck:
        found.append(
            f"the run is too short to trust its errors ({', '.join(short or ['action'])}): "
            f"it needs {_LEAST_TAUS} autocorrelation times and {_LEAST_ESS} effective samples; "
            "raise run.steps"
        )
    return found


def function_warnings(found: Result, names: Sequence[str], draws: int) -> list[str]:
    """The warnings for a function of the means of these observables."""
    given = {
        n: together(own, (len(own),) * (len(own) > 1))
        for n, own in zip(names, found.given, strict=True)
    }
    result = {f"a function of {', '.join(names)}": together(found.linear, (-1,))}
    return [
        *tail_warnings(given),
        *slow_chain_warnings(result, draws),
        *[_SINGULAR] * found.singular,
    ]


def lattice_warnings(summary: dict[str, Any], lattice: dict[str, Any]) -> list[str]:
    """The warnings of a lattice that is too coarse, or of two energies that disagree."""
    found, coarseness = [], summary["parameters"].get("coarseness", 0)
    if coarseness > _COARSE:
        enough = math.ceil(lattice["sites"] * coarseness / _FINE)
        found.append(
            f"the lattice is far too coarse: its spacing times the model's frequency is "
            f"{coarseness:.3g}, so the means are not near the continuum's; use at least "
            f"{enough:.6g} sites, or a higher temperature"
        )
    one, other = (summary["observables"][name] for name in ("energy", "primitive_energy"))
    if None in (one["mean"], one["error"], other["mean"], other["error"]):
        return found
    apart = abs(one["mean"] - other["mean"]) / math.hypot(one["error"], other["error"])
    if apart > _ENERGIES_APART:
        found.append(
            f"energy and primitive_energy are {apart:.0f} errors apart, so the chains are not in "
            "equilibrium; raise run.warmup"
        )
    return found


def vacuum_warnings(mixture: Mixture) -> list[str]:
    occupancy, vacua = mixture.occupancy, mixture.vacua
    found = []
    homes = set(occupancy.phases[occupancy.visits.argmax(1)].tolist())
    if mixture.weighted:
        found.append(WEIGHTED)
    elif len(homes) > 1 and occupancy.tunnellings() < _LEAST_TUNNELLINGS:
        found.append(
            "the chains sit in different phases and do not tunnel between them, "
            "so the pooled means have no meaning; read `vacua` instead"
        )
    found += vacua.warnings() if vacua else []
    if mixture.lasting_strays.any() or (vacua and vacua.search.strayed):
        found.append(
            "the chains have moved on to a vacuum that the search did not find, and that was "
            "not weighed; run again with init=file and this run's folder as init.path"
        )
    if vacua and vacua.sampled:
        found += _unsampled(mixture, vacua)
    elif vacua:
        found += _coexistence(occupancy, vacua) + _misplaced(occupancy, vacua)
    return found


def _unsampled(mixture: Mixture, vacua: Vacua) -> list[str]:
    missed = np.where(mixture.visits == 0, mixture.shares, 0)
    if missed.sum() < math.exp(RARE):
        return []
    return [
        f"no chain sampled vacua that hold {missed.sum():.0%} of the weight, such as the filling "
        f"{vacua.fillings[missed.argmax()]}, so they enter only the errors; "
        "raise run.steps or run.chains"
    ]


def _coexistence(occupancy: Occupancy, vacua: Vacua) -> list[str]:
    log_weights = vacua.phase_log_weights()
    rivals = np.flatnonzero(log_weights > RARE).tolist()
    if len(rivals) < 2:
        return []
    fillings = " and ".join(str(vacua.fillings[vacua.peak(p)]) for p in rivals)
    opening = (
        f"phases coexist: {fillings} differ by only {-log_weights[rivals[-1]]:.1f} in log weight"
    )
    visited = set(occupancy.phases[occupancy.visits.any(0)].tolist())
    count = occupancy.tunnellings()
    if count >= _LEAST_TUNNELLINGS and visited >= set(rivals):
        return [f"{opening}. The chains tunnelled {count} times, so the means average over them"]
    return [
        f"{opening}, and the chains do not tunnel between them ({count} times), "
        "so the means do not weigh them rightly; read `vacua` instead"
    ]


def _misplaced(occupancy: Occupancy, vacua: Vacua) -> list[str]:
    """The warnings about occupancies that the one-loop weights rule out."""
    shares = np.exp(vacua.log_weights) / np.exp(vacua.log_weights).sum()
    light = vacua.log_weights < RARE
    stuck = occupancy.visits[:, light].sum(1) > occupancy.visits.sum(1) / 2
    if stuck.mean() > min(10 * shares[light].sum(), 0.5):
        home = vacua.describe(int(occupancy.visits[stuck].sum(0).argmax()))
        return [
            f"{stuck.sum()} of {len(stuck)} chains sit in a vacuum known to be lighter: filling "
            f"{home['filling']} has log weight {home['log_weight']:.1f} against "
            f"{vacua.fillings[0]}, so it is a false, metastable vacuum"
        ]
    visited = occupancy.visits.any(0)
    missed = (shares > 0.1) & ~visited & np.isin(vacua.phases, vacua.phases[visited])
    if missed.any():
        filling = vacua.fillings[missed.argmax()]
        return [
            f"no chain reached the filling {filling}, which should hold {shares[missed][0]:.0%} "
            "of the draws, so the means miss it; use sampler=hmc_c or eigen with the search on"
        ]
    return []
