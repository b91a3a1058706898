"""Draws, as a sequence of chunks. A chunk maps names to arrays (chains, draws, ...)."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.errors import StorageError
from torchmmc.storage.files import read_arrays, write_arrays, writing

Chunk = dict[str, NDArray[Any]]

STATS = "stats."  # the prefix of series that describe the sampler and not the model


class Draws(ABC):
    """`layout` holds each series with no draws: its name, type and other axes."""

    def __init__(self) -> None:
        self.count = 0
        self.layout: Chunk = {}

    def _note(self, chunk: Chunk) -> None:
        self.layout = self.layout or {name: array[:, :0].copy() for name, array in chunk.items()}
        self.count += chunk["action"].shape[1]

    @abstractmethod
    def append(self, chunk: Chunk) -> None: ...

    @abstractmethod
    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]: ...

    def series(self, name: str) -> NDArray[Any]:
        return np.concatenate([chunk[name] for chunk in self.chunks([name])], axis=1)


class MemoryDraws(Draws):
    def __init__(self) -> None:
        super().__init__()
        self._chunks: list[Chunk] = []

    def append(self, chunk: Chunk) -> None:
        self._chunks.append(chunk)
        self._note(chunk)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        return iter(self._chunks)


class FolderDraws(Draws):
    """One .npz file for each chunk, named by its first draw and never rewritten.

    It holds the chunks that are sound and in sequence; `damage` says why others were left out.
    """

    def __init__(self, directory: Path, limit: int | None = None) -> None:
        super().__init__()
        self.directory = directory
        self.damage: str | None = None
        self._paths: list[Path] = []
        for path in self._listing():
            if self.count == limit:
                break
            try:
                chunk = read_arrays(self._next_path())
                if "action" not in chunk or (self.layout and chunk.keys() != self.layout.keys()):
                    raise StorageError(f"{path} is damaged (some series are missing)")
            except StorageError as error:
                self.damage = str(error)
                break
            self._paths.append(path)
            self._note(chunk)

    def _listing(self) -> list[Path]:
        return sorted(self.directory.glob("[0-9]" * 12 + ".npz"))

    def _next_path(self) -> Path:
        return self.directory / f"{self.count:012d}.npz"

    def append(self, chunk: Chunk) -> None:
        with writing(self.directory):
            self.directory.mkdir(exist_ok=True)
        write_arrays(self._next_path(), chunk)
        self._paths.append(self._next_path())
        self._note(chunk)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        return (read_arrays(path, names) for path in self._paths)

    def drop_later_chunks(self) -> None:
        """Remove what was written after the checkpoint; the run is about to draw it again."""
        with writing(self.directory):
            for path in reversed(self._listing()[len(self._paths) :]):
                path.unlink()
