"""Tuning the length of trajectories for the most effective samples per force."""

import numpy as np
import torch

from torchmmc.moves.hmc import jittered_steps
from torchmmc.sampling.sampler import Sampler
from torchmmc.vacua.catalogue import Array
from torchmmc.warmup.step_size import TARGET_ACCEPTANCE

_PROBE_CHAINS = 32
_MOST_STEPS = 200
_LARGEST_ERROR = 10.0
# What the rest of a step costs, counted in forces. Timing it would make runs irreproducible.
_OVERHEAD = 8.0


def probe(sampler: Sampler, generator: torch.Generator) -> Array:
    """The features (time, chains, 4) along a long trajectory that the chains do not follow.

    NaN marks a chain whose trajectory went astray.
    """
    chains, parameters = sampler.chains, sampler.parameters
    position = chains.position()[:_PROBE_CHAINS]
    system = chains.system(position)
    momentum = system.draw_momentum(position, generator)
    sizes = position.new_full((len(position),), parameters.step_size)
    energy = system.energy(position) + system.mass.kinetic_energy(momentum)
    features = [chains.features(position)]
    for _ in range(min(3 * parameters.leapfrog_steps + 4, _MOST_STEPS)):
        position, momentum = system.flow(position, momentum, sizes, 1)
        features.append(chains.features(position))
    error = system.energy(position) + system.mass.kinetic_energy(momentum) - energy

    history = torch.stack(features).cpu().numpy()
    history[:, ~(error.abs() < _LARGEST_ERROR).cpu().numpy()] = np.nan
    if sampler.target.even:  # mirror images are one state
        history[..., 1] *= np.where(history[0, :, 1] < 0, -1, 1)
    return history


def best_length(probes: list[Array], forces_per_step: int, current: int) -> int:
    """The number of steps that best decorrelates the slowest feature, for its cost.

    The squares of the features count too, so that a trajectory that merely swings to the other
    side earns nothing.
    """
    history = np.ma.masked_invalid(np.stack(probes, axis=1))  # (time, probes, chains, features)
    if history[0, ..., 0].count() < 4:
        return current
    centred = history - history.mean((0, 1))
    # A feature that the model pins, such as the trace of a traceless matrix, is rounding noise.
    alive = (centred.std((0, 1, 2)) > 1e-10 * np.abs(history).max()).filled(False)
    if not alive.any():
        return current
    sound = ~np.ma.getmaskarray(centred).any((0, 3))
    series = centred.data[:, sound][..., alive]
    series = np.concatenate([series, series**2], axis=-1)

    times = len(series)
    moved = [((series[lag:] - series[: times - lag]) ** 2).mean((0, 1)) for lag in range(times)]
    decorrelation = TARGET_ACCEPTANCE * np.array(moved) / (2 * series.var((0, 1)) + 1e-300)

    def efficiency(steps: int) -> float:
        lags = [jittered_steps(steps, chance) for chance in np.linspace(0.02, 0.98, 25)]
        slowest = min(float(decorrelation[lags].mean(0).min()), 1.0)
        return slowest / (2 - slowest) / (forces_per_step * steps + _OVERHEAD)

    return max((n for n in range(1, times) if jittered_steps(n, 1.0) < times), key=efficiency)
