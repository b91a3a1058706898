"""Tuning the length of trajectories for the most effective samples per force."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchmmc.backends.eager import draw_momentum
from torchmmc.backends.integrators import INTEGRATORS, Integrator
from torchmmc.backends.masses import Mass
from torchmmc.chains.chains import Chains
from torchmmc.data import Array

TARGET_ACCEPTANCE = 0.85
LENGTH_JITTER = 0.24  # two steps then stay two; one or three would waste the trajectory
_PROBE_CHAINS = 32
_MOST_STEPS = 200
_BATCH_ENTRIES = 2**15  # small matrices from many times are measured together
# A probe looks at half steps, which the next cheaper integrator takes at the same cost.
_FINER = {"omelyan4": ("omelyan", 2), "omelyan": ("leapfrog", 2), "leapfrog": ("leapfrog", 1)}


def jittered_steps(steps: int, chance: float) -> int:
    """A length that varies against resonances. `chance` is between 0 and 1."""
    return max(1, round(steps * (1 + LENGTH_JITTER * (2 * chance - 1))))


def probe_length(integrator: str, steps: int) -> tuple[Integrator, int, int]:
    """A probe's integrator, how many of its steps make one of the chains', and their number."""
    finer, parts = _FINER[integrator]
    return INTEGRATORS[finer], parts, parts * min(2 * steps + 1, _MOST_STEPS)


def gauged(chains: Chains, positions: Iterable[Tensor]) -> Array:
    """The space's gauges (time, chains, k), where the chains are and then at these positions."""
    path, features, terms = [chains.state.coordinates], [], chains.terms.followed
    for position in positions:
        if len(path) * position.numel() > _BATCH_ENTRIES:
            features.append(chains.space.gauges(terms, chains.state, torch.cat(path)))
            path = []
        path.append(position)
    features.append(chains.space.gauges(terms, chains.state, torch.cat(path)))
    history = torch.cat(features).unflatten(0, (-1, len(chains))).cpu().numpy()
    if chains.target.traits.even:  # mirror images are one state
        history[..., 1] *= np.where(history[0, :, 1] < 0, -1, 1)
    return history


def probe(
    chains: Chains,
    mass: Mass,
    integrator: str,
    sizes: Tensor,
    steps: int,
    generator: torch.Generator,
) -> Array:
    """The space's gauges (time, chains, k) along a long trajectory that the chains do not follow.

    NaN marks a chain whose trajectory went astray.
    """
    chains = chains.part(slice(_PROBE_CHAINS))
    finer, parts, count = probe_length(integrator, steps)
    position, sizes = chains.state.coordinates, sizes[:_PROBE_CHAINS] / parts
    system = chains.system(mass.at(position), finer).drawn(position, generator)[0]
    momentum = draw_momentum(system, position, generator)
    energy = system.energy(position) + system.mass.kinetic_energy(momentum)

    def path() -> Iterator[Tensor]:
        nonlocal position, momentum
        for _ in range(count):
            position, momentum = system.backend.trajectory(system, position, momentum, sizes, 1)
            yield position

    history = gauged(chains, path())
    error = system.energy(position) + system.mass.kinetic_energy(momentum) - energy
    history[:, (~(error.abs() < 10 + 0.02 * position[0].numel())).cpu().numpy()] = np.nan
    return history


def best_length(
    probes: list[Array],
    integrator: str,
    current: int,
    overhead: float,
    may_overreach: bool,
    inside: float = TARGET_ACCEPTANCE,
) -> float:
    """The length, in steps or half steps, that best decorrelates the slowest feature for its cost.

    The squares of the features count too, so that a trajectory that merely swings to the other
    side earns nothing. With `may_overreach`, a best length at the end of what the probes saw is
    doubled, for the next probes to check. Walls must leave the share `inside` of the trajectories.
    """
    parts, forces = _FINER[integrator][1], len(INTEGRATORS[integrator].kicks)
    history = np.ma.masked_invalid(np.stack(probes, axis=1))  # (time, probes, chains, features)
    if history[0, ..., 0].count() < 4:
        return current
    centred = history - history.mean((0, 1))
    # A feature that the model pins, such as the trace of a traceless matrix, is rounding noise.
    alive = (centred.std((0, 1, 2)) > 1e-10 * np.abs(history).max()).filled(False)
    if not alive.any():
        return current
    sound = ~np.ma.getmaskarray(centred).any((0, 3))
    if not sound.any():  # each has been beyond a wall on its way
        return math.ceil(current / 2)
    series = centred.data[:, sound][..., alive]
    # Long steps make all probes swing together, by more than large matrices fluctuate.
    series = series - series.mean(1, keepdims=True) * (series.shape[1] > 1)
    series = np.concatenate([series, series**2], axis=-1)

    times = len(series)
    moved = [((series[lag:] - series[: times - lag]) ** 2).mean((0, 1)) for lag in range(times)]
    decorrelation = np.array(moved) / (2 * series.var((0, 1)) + 1e-300)

    def efficiency(lag: int) -> float:
        steps = math.ceil(lag / parts)
        lags = [jittered_steps(steps, chance) * lag / steps for chance in np.linspace(0, 1, 25)]
        at_lags = [np.interp(lags, np.arange(times), curve).mean() for curve in decorrelation.T]
        acceptance = 1 - (1 - TARGET_ACCEPTANCE) * (lag / parts / steps) ** 2
        slowest = acceptance * min(*at_lags, 1.0)
        return float(slowest / (2 - slowest) / (forces * steps + overhead))

    longest = int((times - 1) / (1 + LENGTH_JITTER))
    # Where trajectories run into walls, smaller steps cannot make up for a greater length.
    survival = sound.mean()
    safe = longest if survival == 1 else (times - 1) * math.log(inside) / math.log(survival)
    best = max(range(1, min(longest, math.ceil(safe)) + 1), key=efficiency)
    return best / parts * (2 if may_overreach and best > 0.9 * longest else 1)
