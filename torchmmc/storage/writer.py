"""The one writer of a run folder."""

import contextlib
import logging
import os
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

from torchmmc.analysis.summary import outline
from torchmmc.checks import unused_name
from torchmmc.data import FORMAT
from torchmmc.errors import StorageError
from torchmmc.saving import to_tree
from torchmmc.storage import layout
from torchmmc.storage.draws import FolderDraws
from torchmmc.storage.files import read_tree, write_json, write_tree, writing
from torchmmc.storage.locks import try_lock
from torchmmc.storage.matrices import FolderMatrices
from torchmmc.vacua.vacua import Vacua

log = logging.getLogger("torchmmc")


class _QuietFileHandler(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Stay silent. On a full disk the next save says so."""


class RunWriter:
    """It writes a run folder, and holds the folder's lock meanwhile."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.draws = FolderDraws(folder / layout.DRAWS, limit=0)
        self.warmup_draws = FolderDraws(folder / layout.WARMUP, limit=0)
        self.matrices = FolderMatrices(folder / layout.MATRICES)
        self._vacua: Vacua | None = None

    def __enter__(self) -> Self:
        with writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = try_lock(path := self.folder / layout.LOCK)
        if lock is None:
            raise StorageError(
                f"another process is writing to {self.folder}; wait, or use another folder. If "
                f"that process was killed, remove {path}"
            )
        self._lock = lock
        return self

    def __exit__(self, *_: object) -> None:
        if not (self.folder / layout.RECORD).exists():  # nothing was started: leave no trace
            with contextlib.suppress(OSError):
                (self.folder / layout.LOCK).unlink()
        self._lock.release()

    def read_record(self) -> dict[str, Any] | None:
        """The folder's record, or None if it holds no run."""
        if (self.folder / layout.RECORD).exists():
            return layout.read_record(self.folder)
        if any(any((self.folder / name).glob("*.npz")) for name in (layout.DRAWS, layout.WARMUP)):
            raise StorageError(
                f"{self.folder} has draws but no {layout.RECORD}; use another folder"
            )
        return None

    def read_checkpoint(self) -> dict[str, Any]:
        return layout.read_checkpoint(self.folder)

    def rewind(self, checkpoint: dict[str, Any]) -> None:
        """Go back to the draws that the checkpoint counts."""
        self.draws = FolderDraws(self.draws.directory, checkpoint["draws"])
        self.warmup_draws = FolderDraws(self.warmup_draws.directory, checkpoint["warmup_draws"])
        for draws, key in ((self.draws, "draws"), (self.warmup_draws, "warmup_draws")):
            if draws.count != checkpoint[key]:
                cause = draws.damage or f"files are missing from {draws.directory}"
                raise StorageError(
                    f"{cause}; the draws before that still load. Restore the file, or start a "
                    f"new run from the last state with init=file init.path={self.folder}"
                )
        try:
            read_tree(self.folder / layout.CHECKPOINT)
        except StorageError:  # it must not become the backup of the next one
            (self.folder / layout.CHECKPOINT).unlink(missing_ok=True)
        self.draws.drop_later_chunks()
        self.matrices.drop_from(self.draws.count)
        self.warmup_draws.drop_later_chunks()

    def begin_again(self, state: dict[str, Any]) -> None:
        """Go back to a start. The draws so far are set aside, where nothing reads them."""
        for _ in range(2):  # the backup too
            self.write_checkpoint(state)
        aside = self.folder / layout.WITHDRAWN
        with writing(aside):
            aside.mkdir(exist_ok=True)
            names = layout.DRAWS, layout.WARMUP, layout.MATRICES, layout.ADDED, layout.VACUA
            for path in (self.folder / name for name in names):
                if path.exists():
                    path.rename(aside / unused_name(path.name, os.listdir(aside)))
            for path in layout.event_files(self.folder):
                path.unlink()

    def write_record(self, record: dict[str, Any]) -> None:
        write_json(self.folder / layout.RECORD, record)
        (self.folder / layout.TRACEBACK).unlink(missing_ok=True)

    def write_checkpoint(self, state: dict[str, Any]) -> None:
        counts = {"draws": self.draws.count, "warmup_draws": self.warmup_draws.count}
        backup = self.folder / layout.PREVIOUS_CHECKPOINT
        write_tree(self.folder / layout.CHECKPOINT, {"format": FORMAT, **state, **counts}, backup)

    def write_vacua(self, vacua: Vacua | None) -> None:
        if vacua is not None and vacua is not self._vacua:
            write_tree(self.folder / layout.VACUA, {"format": FORMAT, **to_tree(vacua)})
            self._vacua = vacua

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_json(self.folder / layout.SUMMARY, summary)

    def note_failure(self, error: BaseException, config: dict[str, Any] | None = None) -> None:
        """Leave the status and the traceback, as far as the disk allows.

        A job that failed before it had a record leaves its `config`, for the sweep's report.
        """
        summary = outline("failed", 0, {})
        with contextlib.suppress(StorageError):
            summary = layout.read_summary(self.folder)
        summary |= {"status": "failed", "error": f"{type(error).__name__}: {error}"}
        with contextlib.suppress(StorageError, OSError):
            self.write_summary(summary | ({"config": config} if config else {}))
            text = "".join(traceback.format_exception(error))
            (self.folder / layout.TRACEBACK).write_text(text, encoding="utf-8")

    @contextlib.contextmanager
    def keeping_log(self) -> Iterator[None]:
        """Copy the package's log lines into the folder."""
        with writing(self.folder / layout.LOG):
            handler = _QuietFileHandler(self.folder / layout.LOG, encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        # Python prints warnings by itself only while a logger has no handler.
        handlers = [handler, *filter(None, [None if log.hasHandlers() else logging.lastResort])]
        for each in handlers:
            log.addHandler(each)
        try:
            yield
        finally:
            for each in handlers:
                log.removeHandler(each)
            with contextlib.suppress(OSError):
                handler.close()
