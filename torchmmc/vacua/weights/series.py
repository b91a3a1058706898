"""The arithmetic of a thermodynamic integration: its nodes, and their noisy integrands."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from torchmmc.data import Array

_FOLDS = 5  # each part is corrected by a fit to the others, which avoids a bias
_POOLED = 9  # nodes
_OFF_CENTRE, _FAR_OFF = 5.0, 10.0  # standard errors; chance reaches the first now and then


def log_nodes(low: float, high: float, tail: float, count: int) -> tuple[Array, Array]:
    """Nodes and weights for an integral over the whole line, whose tails fall exponentially.

    The nodes are even between `low` and `high`, and thin out doubly exponentially for a further
    `tail` on either side. On such a grid the trapezoid rule converges exponentially.
    """
    t, step = np.linspace(low - np.log(tail), high + np.log(tail), count, retstep=True)
    left, right = np.exp(low - t), np.exp(t - high)
    return t - left + right, step * (1 + left + right)


def controlled(values: Array, controls: Array) -> Array:
    """Series (nodes, draws) less what control variates (nodes, draws, k) of mean zero explain.

    Each fifth is corrected with the fit to the others, so that the fit neither biases the mean
    nor hides noise.
    """
    result = values.copy()
    for fold in np.array_split(np.arange(values.shape[1]), _FOLDS):
        x, y = np.delete(controls, fold, 1), np.delete(values, fold, 1)
        x, y = x - x.mean(1, keepdims=True), y - y.mean(1, keepdims=True)
        size = x.std(1, keepdims=True)
        size[size == 0] = np.inf
        x = x / size
        slopes = np.linalg.pinv(x.mT @ x, rcond=1e-10, hermitian=True) @ (x.mT @ y[..., None])
        result[:, fold] -= (controls[:, fold] / size @ slopes)[..., 0]
    return result


def centred(controls: Array) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Whether each node's control variates (nodes, draws, k) can be trusted, and whether they may.

    They can if they have means of zero, at that node and at those around it. They may unless those
    means are far beyond chance.
    """
    series = controls.swapaxes(1, 2).reshape(-1, controls.shape[1])
    pulls = (series.mean(1) / np.sqrt(variance_of_mean(series) + 1e-300)).reshape(len(controls), -1)

    def distance(each: Array) -> Array:
        pooled = np.sqrt(_POOLED) * uniform_filter1d(each, _POOLED, axis=0, mode="constant")
        return np.asarray(maximum_filter1d(np.abs(pooled).max(1), _POOLED))

    trusted = distance(pulls.clip(-3, 3)) < _OFF_CENTRE
    return trusted, trusted | (distance(pulls) < _FAR_OFF)


def start_bias(series: Array) -> Array:
    """About how far each row's mean is off, if the row began a standard deviation from it.

    That is σ τ / n, for n draws with an autocorrelation time τ.
    """
    return np.asarray(variance_of_mean(series) / (series.std(1) + 1e-300))


def variance_of_mean(series: Array) -> Array:
    """The variance of each row's mean, by Geyer's initial positive sequence.

    Unlike ArviZ's `mcse`, it corrects for the shortness of a series, which here may have 20 draws.
    """
    draws = series.shape[1]
    spectrum = np.abs(np.fft.rfft(series - series.mean(1, keepdims=True), 2 * draws)) ** 2
    covariance = np.fft.irfft(spectrum)[:, : draws // 2 * 2] / draws
    pairs = covariance[:, ::2] + covariance[:, 1::2]
    summed = np.cumprod(pairs > 0, axis=1)
    total = np.maximum(2 * (pairs * summed).sum(1) - covariance[:, 0], covariance[:, 0] / 2)
    # Taking out the mean lowers every covariance in the window by the variance of that mean.
    return np.asarray(total / np.maximum(draws - 4 * summed.sum(1), draws / 4))
