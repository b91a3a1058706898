"""The names of the files in a run folder, and the readers that loading and resuming share."""

import contextlib
import logging
from pathlib import Path
from typing import Any, cast

from torchmmc.data import FORMAT
from torchmmc.errors import StorageError
from torchmmc.saving import from_tree
from torchmmc.storage.files import read_json, read_tree
from torchmmc.storage.migration import upgraded, upgraded_record, upgraded_vacua
from torchmmc.vacua.vacua import Vacua

log = logging.getLogger("torchmmc")

RECORD = "run.json"
SUMMARY = "summary.json"
DRAWS = "draws"
WARMUP = "warmup"
MATRICES = "matrices"
ADDED = "added"
VACUA = "vacua.npz"
CHECKPOINT = "checkpoint.npz"
PREVIOUS_CHECKPOINT = "checkpoint.previous.npz"
WITHDRAWN = "withdrawn"
EVENTS = "events.out.tfevents."
TRACEBACK = "traceback.txt"
LOG = "run.log"
POINTS = "points"  # in a diagram's folder
LOCK = ".lock"

# For each place in a file, outer ones first, the keys that it must have. * is every entry.
_RECORD_KEYS = {
    "": "config shape even moves observables device hardware threads versions",
    "config": "model sampler init run",
    "config model": "_target_",
    "config sampler": "name",
    "config init": "name",
    "config run": "chains warmup steps thin seed stream",
}
_SUMMARY_KEYS = {
    "": "status draws steps observables acceptance divergences seconds parameters vacua warnings",
    "seconds": "warmup sampling",
    "observables *": "mean error tau_int ess r_hat",
    "vacua *": "filling free_energy abs_m1 log_weight phase occupancy",
}


def read_record(folder: Path) -> dict[str, Any]:
    if not (folder / RECORD).is_file():
        inner = next(folder.glob(f"*/{RECORD}"), None) if folder.is_dir() else None
        hint = f"; did you mean a run inside it, such as {inner.parent}?" if inner else ""
        raise StorageError(f"{folder} is not a run folder: it has no {RECORD}{hint}")
    record = read_json(folder / RECORD)
    if record.get("format") not in range(1, FORMAT + 1):
        raise StorageError(
            f"{folder} has format {record.get('format')} and this torchmmc reads formats up to "
            f"{FORMAT}; upgrade torchmmc"
        )
    return upgraded_record(_whole(record, _RECORD_KEYS, folder / RECORD))


def read_summary(folder: Path) -> dict[str, Any]:
    return _whole(read_json(folder / SUMMARY), _SUMMARY_KEYS, folder / SUMMARY)


def _whole(data: dict[str, Any], required: dict[str, str], path: Path) -> dict[str, Any]:
    """The data, if it has the keys that the readers rely on. Damage can leave valid JSON."""
    for place, keys in required.items():
        nodes: list[Any] = [data]
        for step in place.split():
            if step == "*":
                entries = list(nodes[0].values()) if isinstance(nodes[0], dict) else nodes[0]
                nodes = entries if isinstance(entries, list) else [entries]
            else:
                nodes = [node[step] for node in nodes]
        for key in keys.split():
            if not all(isinstance(node, dict) and key in node for node in nodes):
                name = ".".join([*place.split(), key])
                raise StorageError(f"{path} is damaged: it lacks {name}")
    return data


def read_checkpoint(folder: Path) -> dict[str, Any]:
    """The latest checkpoint that is sound."""
    try:
        return upgraded(read_tree(folder / CHECKPOINT))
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
        return upgraded(previous)


def read_vacua(folder: Path, or_checkpoint: bool = False) -> Vacua | None:
    """The run's vacua; None if it made no search, or they are lost."""
    tree = None
    with contextlib.suppress(StorageError):
        tree = upgraded_vacua(read_tree(folder / VACUA))
    with contextlib.suppress(StorageError):
        tree = read_checkpoint(folder)["vacua"] if or_checkpoint and not tree else tree
    return cast(Vacua | None, from_tree(Vacua | None, tree))


def event_files(folder: Path) -> list[Path]:
    """TensorBoard's files, oldest first. A sweep's job has them in a folder named by its keys."""
    return sorted([*folder.glob(EVENTS + "*"), *folder.glob(f"*=*/{EVENTS}*")])


def run_folders(root: Path) -> list[Path]:
    """The run in a folder, or else those at any depth below it, in the order of their numbers."""
    if (root / RECORD).exists():
        return [root]
    found = {path.parent for name in (RECORD, SUMMARY) for path in root.rglob(name)}
    if not found:
        raise StorageError(f"{root} holds no run and no sweep")
    return sorted(found, key=lambda path: [part.zfill(12) for part in path.parts])
