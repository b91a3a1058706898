"""A new series, as a function of each draw of the stored ones."""

import contextlib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.draws import Chunk
from torchmmc.analysis.selection import Added, SelectedDraws
from torchmmc.checks import suggestion
from torchmmc.errors import InputError

_TRIED = 5  # draws, on which a function is tried apart from the others


def sources_of(name: str, function: Any, known: Iterable[str]) -> list[str]:
    """The series that a function takes, which are named by its parameters."""
    known = [each for each in known if each != name]
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a function such as lambda m2: m2**2") from None
    sources = [p.name for p in parameters if p.name in known or p.default is p.empty]
    for source in sources or ["nothing"]:
        if source not in known:
            raise InputError(
                f"{name} takes {source}, but its parameters must be named as the run's series. "
                + suggestion(source, known)
            )
    return sources


def derivation(name: str, function: Any, draws: SelectedDraws, sources: list[str]) -> Added:
    def values(chunk: Chunk) -> NDArray[Any]:
        return _checked(name, function, chunk)

    found = np.concatenate([values(chunk) for chunk in draws.chunks(sources)], 1)
    first = next(draws.chunks(sources))
    alone = values({key: series[-1:, :_TRIED] for key, series in first.items()})
    if not np.allclose(alone, found[-1:, : alone.shape[1]], 1e-9, 0, equal_nan=True):
        raise InputError(
            f"{name} mixes the draws: its value for one depends on the others; for a function of "
            "means, use estimate"
        )
    mark = 0.0
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        fixed = values({key: _ramp(series[:1, :1]) for key, series in first.items()})
        mark = float(np.nan_to_num(fixed).sum())
    return Added(found, draws.selection, mark, sources)


def _ramp(like: NDArray[Any]) -> NDArray[np.float64]:
    return np.linspace(0.37, 0.91, like.size).reshape(like.shape)


def _checked(name: str, function: Callable[..., Any], chunk: Chunk) -> NDArray[Any]:
    shape = next(iter(chunk.values())).shape[:2]
    try:
        values = np.array(function(**{key: series.copy() for key, series in chunk.items()}))
    except Exception as error:
        raise InputError(
            f"{name} raised {type(error).__name__} on NumPy arrays (chains, draws, ...): {error}"
        ) from error
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real, and it returns {values.dtype}")
    if values.shape[:2] != shape:
        raise InputError(
            f"{name} returns the shape {values.shape}, but its first two axes must be the chains "
            f"and the draws, {shape}"
        )
    return values
