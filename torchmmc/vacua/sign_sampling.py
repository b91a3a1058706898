"""Sampling the mean phase of each vacuum, where there is no run whose draws would give it."""

import numpy as np
import torch

from torchmmc.moves.sampler import Sampler
from torchmmc.settings import SamplerSettings
from torchmmc.targets.target import Target
from torchmmc.vacua.placement import at_home, regions_of
from torchmmc.vacua.signs import Signs
from torchmmc.vacua.vacua import Vacua, shares

_CHAINS, _WARMUP, _ROUND, _MOST_ROUNDS = 16, 60, 50, 20
_AIM = 0.1  # the relative error of a mean phase
_LIGHT = 1e-4  # the share of a vacuum that is not sampled
_FEWEST = 20  # draws in a vacuum, that say anything


def sampled_signs(target: Target, vacua: Vacua, generator: torch.Generator) -> Signs:
    """Sample each vacuum that has a share, with its images, which may have other phases."""
    signs = Signs(np.zeros(len(vacua), complex), np.ones(len(vacua)))
    for index in np.flatnonzero(shares(vacua.log_weights) > _LIGHT):
        signs.means[index], signs.errors[index] = _sign_in(target, vacua, int(index), generator)
    return signs


def _sign_in(
    target: Target, vacua: Vacua, index: int, generator: torch.Generator
) -> tuple[complex, float]:
    """The error is from the scatter between the chains. Only their draws in the vacuum count."""
    start = target.space.unpack(at_home(vacua, [index] * _CHAINS).to(target.device))
    sampler = Sampler(target, start, SamplerSettings(search=False), warmup=_WARMUP)
    regions = regions_of(vacua, target) if len(vacua) > 1 else None
    chains, sums, counts = sampler.chains, np.zeros(_CHAINS, complex), np.zeros(_CHAINS)
    chains.well, mean, error = vacua.well, 0j, 1.0
    sampler.begin(generator)
    for done in range(1, _WARMUP + _ROUND * _MOST_ROUNDS + 1):
        sampler.step(done - 1, generator)
        if sampler.ends_window(done):
            sampler.end_window(done)
        if done <= _WARMUP:
            continue
        inside = regions.of(chains.points()) == index if regions else True
        sums += inside * np.exp(1j * target.phase(chains.matrices(generator)).cpu().numpy())
        counts += inside
        if (done - _WARMUP) % _ROUND == 0 and np.count_nonzero(counts >= _FEWEST) > 2:
            mean = complex(sums.sum() / counts.sum())
            error = float(np.linalg.norm(sums - mean * counts) / counts.sum())
            if not error > _AIM * abs(mean):
                break
    return mean, error
