"""Means with errors that allow for autocorrelation, in memory that does not grow with the run."""

import math
from collections.abc import Iterable

import numpy as np

from torchmmc.analysis.convergence import effective_size, r_hat
from torchmmc.data import Array

_MOST_VALUES = 2**17
_LEAST_BLOCKS = 500
_LEAST_DRAWS = 8

Estimate = dict[str, float | None]
KEYS = ("mean", "error", "tau_int", "ess", "r_hat")


def estimate(
    pieces: Iterable[Array], chains: int, draws: int, *, compared: bool = True
) -> Estimate:
    """mean, error, tau_int, ess and r_hat of a series that comes in pieces (chains, some draws).

    ESS and R-hat are over split chains. A long series is first averaged in blocks,
    which leaves the error of its mean as it is. R-hat is left out unless the chains are `compared`.
    """
    size = math.ceil(draws / max(_LEAST_BLOCKS, _MOST_VALUES // chains))
    blocks, mean, variance = _blocks(pieces, size)
    result: Estimate = dict.fromkeys(KEYS)
    if not (math.isfinite(mean) and math.isfinite(variance)):
        return result
    result["mean"] = mean
    if draws < _LEAST_DRAWS or np.ptp(blocks) == 0:
        return result

    spread = float(blocks.std(ddof=1))
    scaled = (blocks - mean) / spread
    half = scaled.shape[1] // 2
    with np.errstate(all="ignore"):
        error = spread / math.sqrt(effective_size(scaled))
        # One chain is compared with itself, half against half.
        chained = scaled if chains > 1 else scaled[0, : 2 * half].reshape(2, half)
        ratio = r_hat(chained) if compared else None
    ess = variance / error**2
    tau = chains * draws / (2 * ess)
    return result | {"error": error, "tau_int": tau, "ess": ess, "r_hat": ratio}


def _blocks(pieces: Iterable[Array], size: int) -> tuple[Array, float, float]:
    """The means of whole blocks, and the mean and variance of all values."""
    means, rest, origin = [], None, None
    count, first, second = 0, 0.0, 0.0
    with np.errstate(all="ignore"):
        for piece in pieces:
            piece = piece.astype(np.float64)
            origin = float(piece[0, 0]) if origin is None else origin
            count += piece.size
            first += float((piece - origin).sum())
            second += float(np.square(piece - origin).sum())
            piece = piece if rest is None else np.concatenate([rest, piece], axis=1)
            whole = piece.shape[1] // size
            means.append(piece[:, : whole * size].reshape(len(piece), whole, size).mean(2))
            rest = piece[:, whole * size :]
    variance = (second - first * first / count) / max(count - 1, 1)
    return np.concatenate(means, axis=1), (origin or 0.0) + first / count, variance
