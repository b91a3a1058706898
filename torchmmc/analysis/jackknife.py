"""Any function of means, with an error that allows for autocorrelation and for the weights."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from torchmmc.analysis.mixture import Mixture
from torchmmc.data import Array

_BLOCKS = 40


def function_of_means(
    function: Callable[..., Array],
    series: Sequence[Iterable[Array]],
    mixture: Mixture,
    previews: Sequence[Array | None] = (),
) -> tuple[Array, Array]:
    """The value and its error. Each series comes in pieces (chains, some draws, ...).

    The jackknife leaves out one block at a time. Blocks are whole chains where there are enough,
    and otherwise long parts of them, so that they are nearly independent. With weighted
    draws a block is a span of time in all chains, which leaves every vacuum its share.

    Args:
        previews: for each series its value in each vacuum, so that unvisited ones enter the error.
    """
    labels, weights = mixture.occupancy.labels, mixture.weights()
    chains, draws = labels.shape
    apart = 1 if mixture.weighted else chains
    parts = min(math.ceil(_BLOCKS / apart), draws)
    blocks = np.arange(chains)[:, None] % apart * parts + np.arange(draws) * parts // draws
    shares = np.bincount(blocks.ravel(), weights.ravel())

    everywhere = np.zeros_like(labels)
    groupings = [
        (weights, blocks, len(shares)),
        (np.ones_like(weights), labels, len(mixture.visits)),
    ]
    groupings += [(other, everywhere, 1) for other in mixture.alternatives]
    by_block, by_vacuum, *others = zip(
        *(_sums(pieces, groupings) for pieces in series), strict=True
    )
    means = [own.sum(0) for own in by_block]

    def at(*values: Array) -> Array:
        """With copies both ways: a user's function may change its arguments, or reuse a result."""
        return np.array(function(*(value.copy() for value in values)), dtype=np.float64)

    with np.errstate(all="ignore"):  # one draw, or a trace that is always zero
        whole = at(*means)
        without = [
            at(*((mean - own[k]) / (1 - share) for mean, own in zip(means, by_block, strict=True)))
            for k, share in enumerate(shares)
        ]
        # hypot, since the squares may be out of range.
        error = np.hypot.reduce(without - np.mean(without, 0)) * math.sqrt(1 - 1 / len(shares))
        weighed = mixture.weight_error(
            lambda each: at(*(np.tensordot(each, v, 1) for v in by_vacuum))
        )
        error = np.hypot(error, weighed) if len(shares) > 1 else error * np.nan
        for other in others:
            error = np.hypot(error, at(*(mean[0] for mean in other)) - whole)
        if previews:
            shifts = zip(*map(mixture.shifts, previews), strict=True)
            moved = [at(*map(np.add, means, shift)) - whole for shift in shifts if any(shift)]
            error = np.hypot(error, np.abs(moved).sum(0))
    return whole, error


def _sums(pieces: Iterable[Array], groupings: list[tuple[Array, NDArray[Any], int]]) -> list[Array]:
    """For each grouping, of factors, groups and their number, the sum over each group."""
    done, totals = 0, [np.zeros(())] * len(groupings)
    for piece in pieces:
        own, shape = slice(done, done + piece.shape[1]), piece.shape[2:]
        done = own.stop
        flat = piece.reshape(-1, math.prod(shape)).astype(np.float64)
        for index, (factors, groups, count) in enumerate(groupings):
            places = groups[:, own].ravel(), np.arange(len(flat))
            into = csr_array((factors[:, own].ravel(), places), (count, len(flat)))
            totals[index] = totals[index] + (into @ flat).reshape(-1, *shape)
    return totals
