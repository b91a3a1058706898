"""File locks, also on file systems without `flock`."""

from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout


def try_lock(path: Path) -> BaseFileLock | None:
    """None if it is held. Without `flock` a file is the lock, and outlives a killed job."""
    lock: BaseFileLock = FileLock(path)
    try:
        try:
            lock.acquire(blocking=False)
        except NotImplementedError:
            # The failed attempt has left an empty file, which must not pass for a lock.
            lock = SoftFileLock(marker(path))
            lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock


def marker(path: Path) -> Path:
    return path.with_name(path.name + ".held")
