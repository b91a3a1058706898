"""The files of draws."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from torchmmc.analysis.draws import VACUUM, Chunk, Draws
from torchmmc.errors import StorageError
from torchmmc.storage.files import read_arrays, write_arrays, writing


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
                # Until format 3, warm-up was labelled too.
                lacking = (chunk.keys() ^ (self.layout or chunk).keys()) - {VACUUM}
                if "action" not in chunk or lacking:
                    raise StorageError(f"{path} is damaged (some series are missing)")
            except StorageError as error:
                self.damage = str(error)
                break
            self._paths.append(path)
            self._note(chunk)

    @property
    def loss(self) -> str:
        return f"{self.damage}; only the {self.count} draws before it are loaded"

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
