"""The faults of a run that more steps can cure, and about how many each asks for."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.phases import Phases
from torchmmc.vacua.vacua import RARE

LEAST_TUNNELLINGS = 20
# The steps after which a fault that more steps only may cure is taken to stay.
PATIENCE = 8000

_R_HAT = 1.05
_LEAST_ESS = 100
_LEAST_TAUS = 50  # the length of a chain, in autocorrelation times
_ENERGIES_APART = 5.0  # errors

Estimates = dict[str, dict[str, Any]]


class Lack(NamedTuple):
    """One such fault. It asks for `steps` in all, or for none if they would be of no use."""

    reason: str
    steps: float
    advice: str = "raise run.steps"

    @property
    def warning(self) -> str:
        return f"{self.reason}; {self.advice}"


def judged(estimates: Estimates, even: bool) -> Estimates:
    """The estimates that tell of convergence.

    Under an even action, chains in mirror images differ in the odd moments and are no fault.
    """
    return {
        name: value
        for name, value in estimates.items()
        if not (even and name in ("m1", "m3")) and ("pareto_k" not in value or name == "action")
    }


def lacks_a_mean(estimate: dict[str, Any]) -> bool:
    return bool(np.isnan(np.array(estimate["mean"], np.float64)).any())


def slow_chains(estimates: Estimates, draws: int, steps: int) -> list[Lack]:
    found = []
    r_hats = {name: value["r_hat"] for name, value in estimates.items() if value["r_hat"]}
    if r_hats and r_hats[worst := max(r_hats, key=r_hats.__getitem__)] > _R_HAT:
        reason = f"the chains disagree: R-hat of {worst} is {r_hats[worst]:.2f}"
        found.append(Lack(reason, 2 * steps, "raise run.warmup and run.steps"))
    factors = {
        name: max(_LEAST_ESS / value["ess"], _LEAST_TAUS * value["tau_int"] / draws)
        for name, value in estimates.items()
        if value["ess"]
    }
    short = [name for name, factor in factors.items() if factor > 1]
    # Between walls S may be level, and its series then says nothing.
    if short or ("action" in estimates and not factors.keys() & {"action", "m2"}):
        reason = (
            f"the run is too short to trust its errors ({', '.join(short or ['action'])}): "
            f"it needs {_LEAST_TAUS} autocorrelation times and {_LEAST_ESS} effective samples"
        )
        found.append(Lack(reason, steps * max(factors.values()) if short else 0))
    return found


def far_tails(estimates: Estimates) -> list[Lack]:
    """The numbers that may exist, but that these draws cannot give."""
    found = []
    for name, value in estimates.items():
        if "pareto_k" in value and "lacks" not in value:
            reason = heavy_tail(name, value, "reach too far for these draws to give {}")
            advice = "raise run.steps, or use its quantiles or its logarithm"
            found.append(Lack(reason, PATIENCE, advice))
    return found


def heavy_tail(name: str, estimate: dict[str, Any], fault: str) -> str:
    """Why a number is withheld. The `fault` may have a place for which number that is."""
    where = " in some entries" * isinstance(estimate["mean"], list)
    withheld = "a mean" if lacks_a_mean(estimate) else "an error"
    return (
        f"the tails of {name} {fault.format(withheld)}{where} "
        f"(Pareto k = {estimate['pareto_k']:.2f}), so {withheld} is withheld"
    )


def faint_sign(phases: Phases, steps: int) -> list[Lack]:
    """A mean phase s leaves s² of the effective samples."""
    withheld = "so the means with the phase are withheld"
    if math.isnan(size := abs(phases.mean)):
        reason = (
            "the fermions' determinant or Pfaffian is not near the positive axis, where a power "
            f"that is not whole would have a definite phase, {withheld}"
        )
        return [Lack(reason, 0, "use a whole power, or read `phase_quenched`")]
    text = f"the mean phase has the size {size:.2g} ± {phases.error:.2g}"
    if phases.lost:
        reason = f"the sign is lost in its error: {text}, {withheld}"
        return [Lack(reason, PATIENCE, "raise run.steps, or read `phase_quenched`")]
    factor = _LEAST_ESS * (phases.error / size) ** 2
    return [Lack(f"{text}, which is too rough to trust the errors", steps * factor)] * (factor > 1)


def unequal_energies(estimates: Estimates) -> list[Lack]:
    """On a thermal circle, the two estimators of the energy must agree."""
    one, other = (estimates[name] for name in ("energy", "primitive_energy"))
    if None in (one["mean"], one["error"], other["mean"], other["error"]):
        return []
    apart = abs(one["mean"] - other["mean"]) / math.hypot(one["error"], other["error"])
    reason = (
        f"energy and primitive_energy are {apart:.0f} errors apart, so the chains are not in "
        "equilibrium"
    )
    return [Lack(reason, PATIENCE, "raise run.warmup")] if apart > _ENERGIES_APART else []


def unsampled(mixture: Mixture) -> list[Lack]:
    missed, vacua = np.where(mixture.visits == 0, mixture.shares, 0), mixture.vacua
    if not (vacua and vacua.sampled) or missed.sum() < math.exp(RARE):
        return []
    reason = (
        f"no chain sampled vacua that hold {missed.sum():.0%} of the weight, such as the filling "
        f"{vacua.fillings[missed.argmax()]}, so they enter only the errors"
    )
    return [Lack(reason, PATIENCE, "raise run.steps or run.chains")]


def coexisting(mixture: Mixture) -> tuple[list[int], str]:
    """The phases of minima that have a share, and if there are several, a sentence on them."""
    if not (vacua := mixture.vacua) or vacua.sampled:
        return [], ""
    log_weights = vacua.phase_log_weights()
    rivals = np.flatnonzero(log_weights > RARE).tolist()
    fillings = " and ".join(str(vacua.fillings[vacua.peak(p)]) for p in rivals)
    lead = -log_weights[rivals[-1]]
    text = f"phases coexist: {fillings} differ by only {lead:.1f} in log weight"
    return rivals, text * (len(rivals) > 1)


def seldom_tunnelling(mixture: Mixture, steps: int) -> list[Lack]:
    (rivals, opening), occupancy = coexisting(mixture), mixture.occupancy
    visited, count = set(occupancy.phases[occupancy.visits.any(0)]), occupancy.tunnellings()
    if not opening or (count >= LEAST_TUNNELLINGS and visited >= set(rivals)):
        return []
    reason = (
        f"{opening}, and the chains do not tunnel between them ({count} times), "
        "so the means do not weigh them rightly"
    )
    needed = steps * LEAST_TUNNELLINGS / count if 0 < count < LEAST_TUNNELLINGS else 0
    return [Lack(reason, needed, "read `vacua` instead")]
