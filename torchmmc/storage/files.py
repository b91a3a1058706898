"""Files that appear whole or not at all, and that hold data but never code."""

import contextlib
import errno
import json
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from io import BufferedRandom
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.data import strict
from torchmmc.errors import StorageError

# What reading a cut or scrambled file can raise.
DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    EOFError,
    RuntimeError,
    SyntaxError,
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
)


def cannot_write(path: Path | str, error: OSError) -> StorageError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        cause = "the disk is full; what was saved before is intact, so free some space and go on"
    else:
        cause = error.strerror or str(error)
    return StorageError(f"cannot write {path}: {cause}")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a message."""
    try:
        yield
    except OSError as error:
        raise cannot_write(path, error) from error


@contextlib.contextmanager
def replacing(path: Path, backup: Path | None = None) -> Iterator[BufferedRandom]:
    """Write beside `path`, and rename once the data is on disk. The old file becomes `backup`."""
    partial = path.with_name(path.name + ".partial")
    with writing(path):
        try:
            with partial.open("w+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if backup and path.exists():
                path.replace(backup)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def write_json(path: Path, data: dict[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(strict(data), indent=1, allow_nan=False).encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
    except DAMAGE as error:
        raise StorageError(f"{path} is damaged or missing: {error}") from error
    if not isinstance(data, dict):
        raise StorageError(f"{path} is damaged: it holds no JSON object")
    return data


def write_arrays(path: Path, arrays: dict[str, NDArray[Any]], backup: Path | None = None) -> None:
    """Write an ordinary .npz file, whose checksums reveal damage."""
    with replacing(path, backup) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(name + ".npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_arrays(path: Path, names: Iterable[str] | None = None) -> dict[str, NDArray[Any]]:
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {}
            for name in names or [member.removesuffix(".npy") for member in archive.namelist()]:
                with archive.open(name + ".npy") as member:
                    arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                    if member.read(1):  # the checksum is tested only at the end
                        raise ValueError("an array is longer than its header says")
            return arrays
    except DAMAGE as error:
        raise StorageError(f"{path} is damaged or missing ({error})") from error


def write_tree(path: Path, tree: dict[str, Any], backup: Path | None = None) -> None:
    """Write nested dicts and lists of plain values and arrays, as JSON inside an .npz file."""
    arrays: dict[str, NDArray[Any]] = {}

    def set_aside(array: NDArray[Any]) -> dict[str, str]:
        name = str(len(arrays))
        arrays[name] = array
        return {"array": name}

    text = json.dumps(tree, default=set_aside)
    write_arrays(path, {"tree": np.frombuffer(text.encode(), np.uint8), **arrays}, backup)


def read_tree(path: Path) -> dict[str, Any]:
    arrays = read_arrays(path)

    def restored(node: dict[str, Any]) -> Any:
        """Put the arrays back.

        A user's move may be called `array` too, but its counts are no string.
        """
        stands_in = list(node) == ["array"] and isinstance(node["array"], str)
        return arrays[node["array"]] if stands_in else node

    try:
        tree: dict[str, Any] = json.loads(arrays["tree"].tobytes(), object_hook=restored)
    except DAMAGE as error:
        raise StorageError(f"{path} is damaged ({error})") from error
    return tree
