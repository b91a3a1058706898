"""The matrices that a run keeps, in memory or in its folder.

A chunk has the numbers of some draws as `draw`, and their points (chains, draws, ...) as `packed`.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path

from torchmmc.analysis.draws import Chunk
from torchmmc.errors import InputError
from torchmmc.machine import CPU, require_memory
from torchmmc.storage.files import read_arrays, write_arrays, writing

_FIX = "raise run.keep_matrices, which keeps one draw in so many"
_SPARE = 1.1  # times the matrices' size, so that the rest of the run fits beside them


class KeptMatrices:
    def __init__(self) -> None:
        self._chunks: list[Chunk] = []

    def require_room(self, size: float) -> None:
        """Refuse so many further bytes, unless they fit."""
        require_memory(size, CPU, f"give a folder for the draws, or {_FIX}")

    def append(self, chunk: Chunk) -> None:
        self._chunks.append(chunk)

    def chunks(self, count: int) -> Iterator[Chunk]:
        """Those among the first so many draws."""
        return iter(self._chunks)


class FolderMatrices(KeptMatrices):
    """One file for each chunk, named by its first draw and written before that draw is."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory

    def require_room(self, size: float) -> None:
        if _SPARE * size > (free := shutil.disk_usage(self.directory.parent).free):
            raise InputError(
                f"the kept matrices would take {size / 1e9:,.3g} GB, and the disk of "
                f"{self.directory.parent} has {free / 1e9:,.3g} GB free; {_FIX}"
            )

    def append(self, chunk: Chunk) -> None:
        with writing(self.directory):
            self.directory.mkdir(exist_ok=True)
        write_arrays(self.directory / f"{chunk['draw'][0]:012d}.npz", chunk)

    def _listing(self) -> list[Path]:
        return sorted(self.directory.glob("[0-9]" * 12 + ".npz"))

    def chunks(self, count: int) -> Iterator[Chunk]:
        paths = [path for path in self._listing() if int(path.stem) < count]
        return (read_arrays(path, ["draw", "packed"]) for path in paths)

    def drop_from(self, count: int) -> None:
        """Remove what was written after a checkpoint with so many draws."""
        with writing(self.directory):
            for path in self._listing():
                if int(path.stem) >= count:
                    path.unlink()
