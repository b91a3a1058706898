"""Histograms as the means of a series: the share of a draw's entries that each bin holds."""

import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.estimator import Estimator, Series
from torchmmc.analysis.phases import Phases
from torchmmc.data import Array
from torchmmc.errors import InputError

_BATCH_VALUES = 2**20


def bin_edges(bins: Any, pieces: Iterable[NDArray[Any]]) -> Array:
    """The edges that a user has given, or so many equal bins over all finite values."""
    if isinstance(bins, Integral) and int(bins) > 0:
        finite = (piece[np.isfinite(piece)].astype(np.float64) for piece in pieces)
        ends = [end for own in finite if own.size for end in (own.min(), own.max())]
        return np.histogram_bin_edges(ends, int(bins))
    try:
        edges = np.array(bins, np.float64)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if (
        edges.ndim != 1
        or len(edges) < 2
        or not (np.isfinite(edges).all() and (np.diff(edges) > 0).all())
    ):
        raise InputError(f"bins must be a number above 0, or ascending edges, and not {bins!r}")
    return edges


def densities(values: NDArray[Any], edges: Array) -> Array:
    """(rows, bins), from values (rows, ...). The last bin holds its upper edge."""
    x, count = values.reshape(len(values), -1), len(edges) - 1
    places = np.where(x == edges[-1], count, np.searchsorted(edges, x, side="right"))
    places += (count + 2) * np.arange(len(x))[:, None]
    counts = np.bincount(places.ravel(), minlength=len(x) * (count + 2)).reshape(len(x), -1)
    return np.asarray(counts[:, 1:-1] / (x.shape[1] * np.diff(edges)))


def histogram(estimator: Estimator, name: str, bins: Any) -> dict[str, Array]:
    """`edges`, `density` and `error`. An empty bin has the error of one draw."""
    edges = bin_edges(bins, estimator.draws.pieces(name))

    def pieces() -> Iterable[Array]:
        for piece in estimator.draws.pieces(name):
            count = math.ceil(piece.shape[0] * piece.shape[1] * len(edges) / _BATCH_VALUES)
            for part in np.array_split(piece, min(count, piece.shape[1]), 1):
                flat = part.reshape(-1, *part.shape[2:])
                yield densities(flat, edges).reshape(*part.shape[:2], -1)

    series, phases = Series(pieces, (len(edges) - 1,), fitted=False), Phases.of(estimator)
    means = estimator.means(series := phases.parts(series)[0] if phases else series, compared=False)
    density, error = (
        np.array([np.nan if series.withheld else m.drawn[k] or 0 for m in means], float)
        for k in ("mean", "error")
    )
    entries = estimator.mixture.visits.sum() * math.prod(estimator.draws.layout[name].shape[2:])
    return {"edges": edges, "density": density, "error": error.clip(1 / entries / np.diff(edges))}
