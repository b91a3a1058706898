"""The search for vacua, without sampling."""

import cmath
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchmmc import checks
from torchmmc.actions.base import Action
from torchmmc.errors import InputError
from torchmmc.hermitian import unpack
from torchmmc.machine import CPU, plain_torch
from torchmmc.progress import Stage
from torchmmc.randomness import reseed
from torchmmc.targets import make_target
from torchmmc.targets.factorisations import safely_threaded
from torchmmc.vacua.coexistence import at_one_loop, by_weighing
from torchmmc.vacua.report import NO_PATH
from torchmmc.vacua.signs import CLEAR
from torchmmc.vacua.standalone import SearchOptions, method_for, signs_of, vacua_of
from torchmmc.vacua.vacua import Vacua
from torchmmc.vacua.weights.minima import weigh_minima

log = logging.getLogger("torchmmc")


@plain_torch()
def find_vacua(
    action: Action,
    *,
    seed: int | None = None,
    search_steps: int | None = None,
    device: str = "auto",
    progress: bool = True,
) -> list[dict[str, Any]]:
    """The vacua of an action, heaviest first, without sampling.

    Each has the keys of the summary's `vacua` except `occupancy` and `observables`, and also
    `eigenvalues`. `phase` is 0 for the vacua of the heaviest phase.

    A `TraceAction` is weighed at one loop, which needs no random numbers, and `eigenvalues` is the
    minimum of A. Any other action is scouted and weighed in at most `search_steps` steps. Then
    `eigenvalues` are those of a draw, and `phi` is that draw, which can be a run's `init`.
    """
    options = SearchOptions.checked(seed, search_steps, device, progress)
    vacua = options.placed(action, partial(vacua_of, action))
    if not vacua.sampled:
        return [vacua.describe(k) | {"eigenvalues": vacua.centres[k]} for k in vacua.notable()]
    target = make_target(action, CPU)
    firsts = torch.from_numpy(np.array([own[0] for own in vacua.draws]))
    draws = target.space.shown(target.space.physical(unpack(firsts))).numpy()
    return [
        vacua.describe(index) | {"eigenvalues": np.linalg.eigvalsh(phi), "phi": phi}
        for index, phi in enumerate(draws)
    ]


@plain_torch()
def log_partition(
    action: Action,
    *,
    seed: int | None = None,
    search_steps: int | None = None,
    device: str = "auto",
    progress: bool = True,
) -> dict[str, float]:
    """`log_z`, summed over the vacua that the search finds, and its standard `error`.

    The measure is Π dx over real coordinates with tr dΦ² = Σ dx², of which a traceless matrix
    has N² − 1. The error is brought to 0.3 if `search_steps` allow.

    Where the weight has a phase, Z = exp(log_z + i·phase), and `phase_quenched` is log Z of its
    modulus. On a thermal circle, the phase of fermions is left out.
    """
    options = SearchOptions.checked(seed, search_steps, device, progress)
    return replace(options, absolute=True).placed(action, partial(_log_partition, action))


def _log_partition(action: Action, options: SearchOptions) -> dict[str, float]:
    vacua = _weighed(action, options)
    if vacua.search.flat:
        raise InputError("Z is infinite: the weight does not fall off along some direction")
    if np.isnan(vacua.log_z) and vacua.search.static and not vacua.search.out_of_steps:
        raise InputError(f"log Z cannot be found: {NO_PATH}")
    if np.isnan(vacua.log_z):
        raise InputError(f"search_steps={options.budget[0]} left no steps for weighing; raise it")
    log_weight, error = vacua.total()
    found = {"log_z": float(vacua.log_z + log_weight), "error": error}
    if not (signs := signs_of(action, vacua, options)):
        return found
    mean, spread = signs.total(vacua)
    if not (known := abs(mean) > CLEAR * spread):
        log.warning("the sign is lost in its error, so log Z is known only without the phase")
    return {
        "log_z": found["log_z"] + math.log(abs(mean)) if known else math.nan,
        "error": math.hypot(error, spread / abs(mean)) if known else math.nan,
        "phase": cmath.phase(mean) if known else math.nan,
        "phase_quenched": found["log_z"],
        "phase_quenched_error": error,
    }


def _weighed(action: Action, options: SearchOptions) -> Vacua:
    if (vacua := vacua_of(action, options)).sampled:
        return vacua
    reseed(generator := torch.Generator(options.device), options.seed, 0, 0)
    with Stage("weighing", options.progress), safely_threaded(action, options.device):
        return weigh_minima(
            make_target(action, options.device), vacua, options.budget[0], generator
        )


def find_transition(
    build: Callable[[float], Action],
    low: float,
    high: float,
    *,
    seed: int | None = None,
    search_steps: int | None = None,
    device: str = "auto",
    progress: bool = True,
) -> float | None:
    """The coupling between `low` and `high` at which two phases weigh the same.

    `build` makes the action for a value of the coupling. The result is None if the phase that is
    heaviest at one end turns into that at the other without a jump. With several first-order
    transitions in the range, it is one of them.

    A `TraceAction` is weighed at one loop. Any other is searched at a few couplings, each in at
    most `search_steps` steps, and the error of the result goes to the log.
    """
    found = locate(build, low, high, SearchOptions.checked(seed, search_steps, device, progress))
    if found and found[1]:
        log.info("the phases weigh the same at %.6g ± %.2g", *found)
    return found[0] if found else None


@plain_torch()
def locate(
    build: Callable[[float], Action], low: float, high: float, options: SearchOptions
) -> tuple[float, float | None] | None:
    """A transition, with its error unless it is from one loop."""
    low, high = checks.finite("low", low), checks.finite("high", high)
    with Stage("locating the transition", options.progress):
        if not method_for(action := build(low)).has_scouts:
            place = at_one_loop(build, low, high)
            return None if place is None else (place, None)

        def weighed(placed: SearchOptions) -> tuple[float, float] | None:
            with safely_threaded(action, placed.device):
                return by_weighing(build, low, high, placed) if low != high else None

        return options.placed(action, weighed)
