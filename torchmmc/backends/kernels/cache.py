"""Numba's cache on disk, made safe against damage, full disks and jobs that start together.

Numba keeps an index of numbered files for each function, and updates it without a lock. Here each
compilation has a file of its own, which is named by all that decides its code and has a checksum.
"""

import contextlib
import functools
import hashlib
import logging
import pickle
import secrets
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, config, serialize

from torchmmc.backends import batch
from torchmmc.compiler import program

log = logging.getLogger("torchmmc")

# Those of Numba's NUMBA_* variables that change the code.
_SETTINGS = "OPT BOUNDSCHECK LOOP_VECTORIZE SLP_VECTORIZE DEBUGINFO_DEFAULT DISABLE_INTEL_SVML"
_CHECKSUM_BYTES = 32

_warn_once = functools.cache(log.warning)


def cache_on_disk(kernel: Any, function: Callable[..., Any], options: Mapping[str, Any]) -> bool:
    """Give a kernel this cache. It returns whether there is a folder to write to."""
    try:
        cache: Any = caching.FunctionCache(function)
    except RuntimeError:
        return False
    cache._cache_file = _Files(Path(cache.cache_path), function, options)
    # Numba would raise if the folder has gone, or has become read-only, since the import.
    cache._guard_against_spurious_io_errors = cache._cache_file.tolerating_failure
    kernel._cache = cache
    return True


@functools.cache
def _sources() -> str:
    """A digest of the kernels' source files.

    Numba notices only a change to a function's own file, but kernels call each other.
    """
    paths = [
        *sorted(Path(__file__).parent.glob("*.py")),
        Path(program.__file__),
        Path(batch.__file__),
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


class _Files:
    """It stands in for Numba's `IndexDataCacheFile`. A key holds the signature and the CPU."""

    def __init__(self, folder: Path, function: Callable[..., Any], options: Mapping[str, Any]):
        self.folder, self.options = folder, sorted(options.items())
        self.name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def _path(self, key: Any) -> Path:
        settings = [getattr(config, name, None) for name in _SETTINGS.split()]
        versions = sys.version_info[:2], numba.__version__, llvmlite.__version__
        identity = repr((key, self.options, settings, versions, _sources()))
        return self.folder / f"{self.name}-{hashlib.sha256(identity.encode()).hexdigest()[:24]}.nbc"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        try:
            data = path.read_bytes()
        except OSError:
            return None
        if data[:_CHECKSUM_BYTES] == _checksum(path, payload := data[_CHECKSUM_BYTES:]):
            return pickle.loads(payload)
        _warn_once(f"the cache of kernels in {self.folder} is damaged, so they are compiled again")
        return None

    def save(self, key: Any, compiled: Any) -> None:
        path, payload = self._path(key), serialize.dumps(compiled)
        partial = path.with_suffix(f".{secrets.token_hex(8)}.partial")
        try:
            partial.write_bytes(_checksum(path, payload) + payload)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    @contextlib.contextmanager
    def tolerating_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            _warn_once(
                f"the cache of kernels in {self.folder} cannot be written ({error.strerror}), so "
                "each run compiles them; set NUMBA_CACHE_DIR to another folder"
            )


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def kept_on_disk(function: Callable[..., Any], *key: Any) -> Any:
    """The result of a function, which its arguments decide alone, from the same cache."""
    try:
        files = _Files(Path(caching.FunctionCache(function).cache_path), function, {})
    except RuntimeError:
        return function(*key)
    if (result := files.load(key)) is None:
        result = function(*key)
        with files.tolerating_failure():
            files.save(key, result)
    return result
