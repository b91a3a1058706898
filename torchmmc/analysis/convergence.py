"""The effective sample size and R-hat of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

They are ArviZ's, and a test holds them to that. Importing ArviZ would take a fifth of a short run.
Both take a series (chains, draws), and split each chain in two.
"""

import math

import numpy as np
from scipy.special import ndtri

from torchmmc.data import Array


def _halves(series: Array) -> Array:
    half = series.shape[1] // 2
    return np.concatenate([series[:, :half], series[:, -half:]])


def effective_size(series: Array) -> float:
    """The number of independent draws that would give the mean as well."""
    series = _halves(series)
    n, means = series.shape[1], series.mean(1)
    if np.ptp(series) == 0:
        return series.size
    power = np.abs(np.fft.rfft(series - means[:, None], 2 ** (2 * n - 1).bit_length())) ** 2
    covariances = np.fft.irfft(power.mean(0))[:n] / n
    within, whole = covariances[0] * n / (n - 1), covariances[0] + means.var(ddof=1)
    correlations = np.append(1, 1 - (within - covariances[1:]) / whole)

    # Geyer's rule: sums of two neighbours count while they are positive, and may not rise.
    pairs = correlations[: n - n % 2].reshape(-1, 2).sum(1)
    end = int(np.append(pairs[: (n - 3) // 2] > 0, False).argmin())
    last = correlations[2 * end] if pairs[end] >= 0 else max(correlations[2 * end], 0)
    time = 2 * np.minimum.accumulate(pairs[:end]).sum() + last - 1
    return float(series.size / max(time, 1 / math.log10(series.size)))


def _normal_scores(series: Array) -> Array:
    """The normal quantile of each value's rank. Equal values share their ranks."""
    _, places, counts = np.unique(series, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (series.size + 1 / 4))[places].reshape(series.shape))


def r_hat(series: Array) -> float:
    """How much wider all chains together are than each: in their middle, or in their tails."""
    series = _halves(series)
    n, ratios = series.shape[1], []
    for scores in map(_normal_scores, (series, np.abs(series - np.median(series)))):
        between, within = scores.mean(1).var(ddof=1), scores.var(1, ddof=1).mean()
        ratios.append(math.sqrt(between / within + (n - 1) / n))
    return max(ratios)
