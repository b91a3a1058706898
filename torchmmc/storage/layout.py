"""The names of the files in a run folder, and the readers that loading and resuming share."""

import logging
from pathlib import Path
from typing import Any

from torchmmc.errors import StorageError
from torchmmc.storage.files import FORMAT, read_json, read_tree

log = logging.getLogger("torchmmc")

RECORD = "run.json"
SUMMARY = "summary.json"
DRAWS = "draws"
WARMUP = "warmup"
VACUA = "vacua.npz"
CHECKPOINT = "checkpoint.npz"
PREVIOUS_CHECKPOINT = "checkpoint.previous.npz"
TRACEBACK = "traceback.txt"
LOG = "run.log"
LOCK = ".lock"


def read_record(folder: Path) -> dict[str, Any]:
    if not (folder / RECORD).is_file():
        inner = next(folder.glob(f"*/{RECORD}"), None) if folder.is_dir() else None
        hint = f"; did you mean a run inside it, such as {inner.parent}?" if inner else ""
        raise StorageError(f"{folder} is not a run folder: it has no {RECORD}{hint}")
    record = read_json(folder / RECORD)
    if record.get("format") != FORMAT:
        raise StorageError(
            f"{folder} has format {record.get('format')} and this torchmmc reads format {FORMAT}; "
            "upgrade torchmmc"
        )
    missing = {"config", "shape", "even", "threads", "fingerprint"} - record.keys()
    if missing:
        raise StorageError(f"{folder / RECORD} is damaged: it lacks {', '.join(sorted(missing))}")
    return record


def read_checkpoint(folder: Path) -> dict[str, Any]:
    """The latest checkpoint that is sound."""
    try:
        return read_tree(folder / CHECKPOINT)
    except StorageError as error:
        try:
            previous = read_tree(folder / PREVIOUS_CHECKPOINT)
        except StorageError:
            raise StorageError(
                f"{error}, and there is no sound checkpoint before it; the run cannot go on, "
                "but its draws still load"
            ) from error
        if (folder / CHECKPOINT).exists():
            log.warning("%s; going back to the checkpoint before it", error)
        return previous
