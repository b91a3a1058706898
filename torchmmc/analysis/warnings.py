"""The reasons not to trust a run's numbers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchmmc.analysis.draws import STATS, Draws
from torchmmc.analysis.estimator import together
from torchmmc.analysis.functions import Result
from torchmmc.analysis.lacks import (
    LEAST_TUNNELLINGS,
    Estimates,
    coexisting,
    far_tails,
    heavy_tail,
    lacks_a_mean,
    seldom_tunnelling,
    slow_chains,
)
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

QUENCHED = (
    "on a thermal circle the means are phase-quenched: they leave out any phase of the fermions' "
    "determinant or Pfaffian. `sign` has its mean, if that was affordable to measure"
)

NOTICES = (WEIGHTED, QUENCHED)  # they say how to read a run, and cast no doubt on it

_SINGULAR = (
    "the function has a pole, or no value, within three errors of the means, as a ratio has if "
    "its denominator may be zero. Its error is withheld, and its value may be anything"
)

_LEAST_ACCEPTANCE = 0.3
# Among eigenvalues a trajectory diverges when two of them nearly meet. That happens in every
# region alike, so a small share of it hides nothing.
_ROUTINE_COLLISIONS = 0.1
# Elsewhere a lone divergence is a mere rejection, unless they are this common or come in a row.
_ROUTINE, _IN_A_ROW = 0.02, 5
# The spacing times a frequency at which an oscillator's ground state is off by 20%, and by 3%.
_COARSE, _FINE = 1.5, 0.5


def sampler_warnings(summary: dict[str, Any], config: dict[str, Any], draws: Draws) -> list[str]:
    found = [BIASED] if config["sampler"]["name"] == "hmc_c_paper" else []
    trajectories = summary["steps"] * config["run"]["chains"]
    eigen = config["sampler"]["name"] == "eigen"
    many = summary["divergences"] > trajectories * (_ROUTINE_COLLISIONS if eigen else _ROUTINE)
    if many or (summary["divergences"] and not eigen and _keep_diverging(draws)):
        found.append(
            f"{summary['divergences']} of {trajectories} trajectories "
            "diverged or overflowed, and were rejected; lower sampler.step_size"
        )
    acceptance = summary["acceptance"].get("hmc", 1.0)
    if acceptance < _LEAST_ACCEPTANCE * max(_share_within_walls(draws), _LEAST_ACCEPTANCE):
        found.append(
            f"HMC accepted only {acceptance:.0%} of its trajectories; "
            "lower sampler.step_size or raise run.warmup"
        )
    return found


def _share_within_walls(draws: Draws) -> float:
    """The share of the trajectories that no wall stopped. Tuning lets a wall stop most."""
    if STATS + "energy_error" not in draws.layout or not draws.count:
        return 1.0
    ended = np.isfinite(draws.series(STATS + "energy_error"))
    return float(np.logical_or(ended, draws.series(STATS + "diverging")).mean())


def _keep_diverging(draws: Draws) -> bool:
    """Whether a chain has been at a place that its trajectories can hardly leave, or enter."""
    if STATS + "diverging" not in draws.layout or draws.count < _IN_A_ROW:
        return True
    windows = sliding_window_view(draws.series(STATS + "diverging"), _IN_A_ROW, axis=1)
    return bool(windows.all(2).any())


def tail_warnings(estimates: Estimates) -> list[str]:
    """The warnings about heavy tails that no further draws would lift.

    Only the action can show that a mean does not exist. Draws can only fail to give it.
    """
    found = [
        heavy_tail(name, value, f"are too heavy for it to have {value['lacks']}")
        + "; use its quantiles or its logarithm"
        for name, value in estimates.items()
        if "lacks" in value
    ]
    if skewed := [name for name, value in estimates.items() if "skewed" in value]:
        found.append(
            f"a few draws make up much of the variance of {', '.join(skewed)}, so the error also "
            "covers rarer ones that were not drawn"
        )
    return found


def infinity_warnings(estimates: Estimates) -> list[str]:
    broken = ", ".join(name for name, value in estimates.items() if lacks_a_mean(value))
    return [f"some draws of {broken} are not finite, so there is no mean"] if broken else []


def function_warnings(found: Result, names: Sequence[str], draws: int) -> list[str]:
    """The warnings for a function of the means of these observables."""
    given = {
        n: together(own, (len(own),) * (len(own) > 1))
        for n, own in zip(names, found.given, strict=False)  # any imaginary parts follow
    }
    result = {f"a function of {', '.join(given)}": together(found.linear, (-1,))}
    return [
        *tail_warnings(given),
        *(lack.warning for lack in far_tails(given) + slow_chains(result, draws, draws)),
        *[_SINGULAR] * found.singular,
    ]


def lattice_warnings(summary: dict[str, Any], lattice: dict[str, Any]) -> list[str]:
    if (coarseness := summary["parameters"].get("coarseness", 0)) <= _COARSE:
        return []
    enough = math.ceil(lattice["sites"] * coarseness / _FINE)
    return [
        f"the lattice is far too coarse: its spacing times the model's frequency is "
        f"{coarseness:.3g}, so the means are not near the continuum's; use at least "
        f"{enough:.6g} sites, or a higher temperature"
    ]


def vacuum_warnings(mixture: Mixture) -> list[str]:
    occupancy, vacua = mixture.occupancy, mixture.vacua
    found = []
    homes = set(occupancy.phases[occupancy.visits.argmax(1)].tolist())
    if mixture.weighted:
        found.append(WEIGHTED)
    elif len(homes) > 1 and occupancy.tunnellings() < LEAST_TUNNELLINGS:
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
    if (opening := coexisting(mixture)[1]) and not seldom_tunnelling(mixture, 1):
        count = occupancy.tunnellings()
        found.append(
            f"{opening}. The chains tunnelled {count} times, so the means average over them"
        )
    return found + (_misplaced(occupancy, vacua) if vacua and not vacua.sampled else [])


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
