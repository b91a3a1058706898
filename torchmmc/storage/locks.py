"""File locks, also on file systems without `flock`."""

from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout


def try_lock(path: Path) -> BaseFileLock | None:
    """Take a lock without waiting, or return None if it is held.

    Without `flock` a file is the lock, and outlives a killed job.
    """
    lock = FileLock(path)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock
