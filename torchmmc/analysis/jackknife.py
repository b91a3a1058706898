"""The one jackknife of the analysis across runs.

Every result is computed for all draws and for `SAMPLES` others, which stand along an axis of arrays
with the whole first. Each of those leaves out one block of every run, and also shifts whatever is
in doubt about the runs' weights.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.mixture import Mixture
from torchmmc.data import Array

SAMPLES = 64
_FEWEST_BLOCKS = 8
_BLOCK_TAUS = 25  # the least length of a block; the errors then come out about 2% too small


def error_of(samples: Any, axis: int = -1) -> Any:
    """The error of a result, from its values in the whole and in the samples."""
    return np.delete(samples, 0, axis).std(axis) * math.sqrt(SAMPLES - 1)


def estimate_of(samples: Any) -> dict[str, Any]:
    """The `mean` and `error` of a result whose samples are on the last axis."""
    found = {"mean": np.asarray(samples)[..., 0], "error": np.asarray(error_of(samples))}
    return {key: values if values.ndim else values.item() for key, values in found.items()}


def excess(shift: Any, noise: Any) -> Any:
    """The part of a shift between two analyses that their noise does not explain."""
    return np.sqrt(np.maximum(np.square(shift) - np.square(noise), 0))


@dataclass(frozen=True)
class Resampling:
    """The weight of each of a run's draws in each sample. The draws are listed chain by chain.

    Attributes:
        blocks: the block of each draw. Each holds an equal part of every stratum.
        weights: those of the whole, or one number if they are equal.
        doubts: (doubts, draws), changes of the weights by one error each.
        mixing: (1 + SAMPLES, blocks + doubts), the factor of each of those in a sample.
    """

    blocks: NDArray[np.uint8]
    weights: Any
    doubts: NDArray[np.float32]
    mixing: Array

    @classmethod
    def of(cls, mixture: Mixture, tau: float, stream: list[int], origin: list[int]) -> Self:
        """The resampling of draws with this autocorrelation time.

        A slow run has fewer blocks than there are samples, and each sample leaves out less of one.
        Runs with the same `stream` of random numbers may be correlated, so they leave out the same
        blocks together. The doubts of runs with another `origin` are independent.
        """
        strata, count = mixture.strata[mixture.occupancy.labels].ravel(), SAMPLES
        shortest = mixture.sizes[mixture.sizes > 0].min()
        while count > _FEWEST_BLOCKS and shortest / count < _BLOCK_TAUS * tau:
            count //= 2
        blocks = np.zeros(len(strata), np.uint8)
        for own in (strata == stratum for stratum in np.flatnonzero(mixture.sizes)):
            blocks[own] = np.arange(own.sum()) * count // own.sum()
        weights = mixture.weights().ravel() if mixture.weighted else 1 / len(strata)
        doubts = np.array(mixture.doubts(), np.float32).reshape(-1, len(strata))

        left_out = np.random.default_rng(stream).permutation(SAMPLES) * count // SAMPLES
        share = 1 / math.sqrt((SAMPLES - 1) * (count - 1))
        of_blocks = 1 + share * (1 - count * (left_out[:, None] == np.arange(count)))
        signs = np.tile((-1.0) ** np.arange(SAMPLES)[:, None], len(doubts))
        signs = np.random.default_rng([*stream, *origin]).permuted(signs, axis=0)
        mixing = np.hstack([of_blocks, signs / math.sqrt(SAMPLES - 1)])
        mixing = np.vstack([np.arange(mixing.shape[1]) < count, mixing])
        totals = np.bincount(blocks, np.broadcast_to(weights, blocks.shape), count)
        return cls(blocks, weights, doubts, mixing / (mixing[:, :count] @ totals)[:, None])

    @property
    def count(self) -> int:
        """The number of blocks."""
        return self.mixing.shape[1] - len(self.doubts)

    def weights_at(self, rows: slice) -> Array:
        """(rows, 1 + SAMPLES)."""
        own = np.broadcast_to(self.weights, self.blocks.shape)[rows, None]
        of_doubts = self.doubts[:, rows].T @ self.mixing[:, self.count :].T
        return np.asarray(own * self.mixing.T[self.blocks[rows]] + of_doubts)
