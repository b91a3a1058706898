"""Draws, as a sequence of chunks. A chunk maps names to arrays (chains, draws, ...)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Chunk = dict[str, NDArray[Any]]

STATS = "stats."  # the prefix of series that describe the sampler and not the model
VACUUM, NEARNESS = STATS + "vacuum", STATS + "nearness"
_VIRIAL, _PRIMITIVE = "energy", "primitive_energy"


class Draws(ABC):
    """A run's draws. `layout` holds each series with no draws: its name, type and other axes.

    On a thermal circle, one draw whose `energy` is NaN shows that the virial theorem fails for the
    potential. The `primitive_energy` of all draws is then given under that name too.
    """

    def __init__(self) -> None:
        self.count = 0
        self.ends: list[int] = []  # the count after each chunk
        self.layout: Chunk = {}
        self._virial_fails = False

    def _note(self, chunk: Chunk) -> None:
        self.layout = self.layout or {name: array[:, :0].copy() for name, array in chunk.items()}
        self.count += chunk["action"].shape[1]
        self.ends.append(self.count)
        if _VIRIAL in chunk and _PRIMITIVE in chunk:
            self._virial_fails |= bool(np.isnan(chunk[_VIRIAL]).any())

    def append(self, chunk: Chunk) -> None:
        raise NotImplementedError

    @abstractmethod
    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]: ...

    def pieces(self, name: str) -> Iterator[NDArray[Any]]:
        name = _PRIMITIVE if name == _VIRIAL and self._virial_fails else name
        return (chunk[name] for chunk in self.chunks([name]))

    def series(self, name: str) -> NDArray[Any]:
        return np.concatenate(list(self.pieces(name)), axis=1)


class MemoryDraws(Draws):
    def __init__(self) -> None:
        super().__init__()
        self._chunks: list[Chunk] = []

    def append(self, chunk: Chunk) -> None:
        self._chunks.append(chunk)
        self._note(chunk)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        return iter(self._chunks)
