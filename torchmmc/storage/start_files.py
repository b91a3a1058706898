"""Starts from users' files: arrays in binary form, or text."""

import bz2
import gzip
import io
import lzma
import math
import pickle
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchmmc.data import skew
from torchmmc.errors import InputError, first_line
from torchmmc.storage.files import DAMAGE
from torchmmc.storage.text_layouts import parse_start

Shape = tuple[int, ...]

_SLACK = 2**20
_TEXT_BYTES = 400  # for each entry of one chain
_BINARY_BYTES = 1024  # for each entry of all chains: room for 63 more arrays beside the start
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_UNREAD = {
    b"\x89HDF": "an HDF5 file",
    b"CDF": "a netCDF file",
    b"\x80": "a pickle, which is not safe to load",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"MATLAB 7.3": "a MATLAB 7.3 file (save it with -v7)",
    b"%%MatrixMarket": "a Matrix Market file",
}
_ADVICE = "save the start alone as .npy or as text"


def read_start(path: Path, shape: Shape, chains: int) -> NDArray[Any]:
    """The array that the file holds. Its shape and values are the caller's to check."""
    try:
        if not path.is_file():
            raise InputError(
                "it is no plain file" if path.exists() else "there is no such file or folder"
            )
        return _from_file(path, shape, chains)
    except InputError as error:
        raise InputError(f"init.path={path}: {error}") from error
    except (*DAMAGE, lzma.LZMAError, TypeError, IndexError) as error:
        raise InputError(f"init.path={path} cannot be read: {first_line(error)}") from error


def checkpoint_start(checkpoint: dict[str, Any]) -> NDArray[Any]:
    """The matrices of every chain; diagonal ones where the chains hold only eigenvalues."""
    chains = checkpoint["chains"]
    if "phi" in chains:
        return np.asarray(chains["phi"])
    eigenvalues = chains["eigenvalues"]
    return np.asarray(eigenvalues[:, :, None] * np.eye(eigenvalues.shape[1]))


def _from_file(path: Path, shape: Shape, chains: int) -> NDArray[Any]:
    with path.open("rb") as file:
        magic = file.read(128)
    if magic.startswith(b"\x93NUMPY") or path.suffix == ".npy":  # mapped, so its size is no matter
        return np.asarray(np.lib.format.open_memmap(path, mode="r"))
    saved_by_torch, archive = path.suffix in (".pt", ".pth"), magic.startswith(b"PK")
    for start, kind in _UNREAD.items():
        if magic.startswith(start) and not saved_by_torch:
            raise InputError(f"it seems to be {kind}; {_ADVICE}")
    if not (saved_by_torch or archive or magic.startswith(b"MATLAB") or path.suffix == ".mat"):
        return parse_start(_text(path, magic, _SLACK + _TEXT_BYTES * math.prod(shape)), shape)

    limit = 16 * _SLACK + _BINARY_BYTES * chains * math.prod(shape)
    _require_size(path.stat().st_size, limit)
    if archive:
        with zipfile.ZipFile(path) as opened:
            _require_size(sum(member.file_size for member in opened.infolist()), limit)
    if saved_by_torch:
        return _from_torch(path, limit)
    fitting = [shape, (1, *shape), (chains, *shape)]
    fitting += [shape[-2:], shape[-1:]] * (math.prod(shape[:-2]) == 1)
    return _from_npz(path, fitting) if archive else _from_matlab(path, fitting)


def _require_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"it holds over {limit / 1e6:.1f} MB, the limit for a start of this model, so it seems "
            f"to be a dump of many draws; {_ADVICE}"
        )


def _text(path: Path, magic: bytes, limit: int) -> bytes:
    module = next((m for start, m in _COMPRESSED.items() if magic.startswith(start)), io)
    with module.open(path, "rb") as file:
        data: bytes = file.read(limit + 1)
    _require_size(len(data), limit)
    return data


def _the_one(shapes: dict[str, Shape], fitting: list[Shape]) -> str:
    names = [name for name, shape in shapes.items() if shape in fitting]
    if len(names) == 1 or "X" in names:
        return "X" if "X" in names else names[0]
    if names:
        raise InputError(f'several of its arrays fit the model, {names}; name the start "X"')
    raise InputError(
        f"none of its arrays {shapes} has the model's shape {fitting[0]}; check model.N, "
        "model.matrices and any model.sites"
    )


def _from_npz(path: Path, fitting: list[Shape]) -> NDArray[Any]:
    """The start in an .npz file. The headers are read first, since one may claim any size."""
    npy, shapes = np.lib.format, {}
    with zipfile.ZipFile(path) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise InputError(f"it is an archive or a spreadsheet, but no .npz; {_ADVICE}")
        for name in archive.namelist():
            with archive.open(name) as member:
                old = npy.read_magic(member) == (1, 0)
                shape, _, kind = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                    member
                )
            shapes[name.removesuffix(".npy")] = shape if kind.kind in "iufc" else ()
        with archive.open(_the_one(shapes, fitting) + ".npy") as member:
            return np.asarray(npy.read_array(member, allow_pickle=False))


def _from_matlab(path: Path, fitting: list[Shape]) -> NDArray[Any]:
    """The start in a .mat file.

    MATLAB has no vectors, and its users stack matrices along the last axis.
    """
    from scipy.io import loadmat, matlab, whosmat

    try:
        listed = whosmat(path, appendmat=False)
    except matlab.MatReadError as error:
        raise ValueError(str(error)) from error
    numeric = ("double", "single", "sparse", "int", "uint")
    shapes = {name: shape for name, shape, kind in listed if kind.startswith(numeric)}
    turned = [(1, *s) for s in fitting if len(s) == 1] + [
        (*s[1:], s[0]) for s in fitting if len(s) == 3
    ]
    name = _the_one(shapes, fitting + turned + [s[::-1] for s in turned if len(s) == 2])
    values = loadmat(path, appendmat=False, variable_names=[name])[name]
    values = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
    if values.ndim == 3 and (values.shape not in fitting or skew(values, values)):
        return np.moveaxis(values, -1, 0) if values.shape in turned else values
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def _from_torch(path: Path, limit: int) -> NDArray[Any]:
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, IndexError) as error:
        raise InputError(
            "it is damaged, or holds objects other than tensors, which are not safe to load; "
            'save it again with torch.save({"X": tensor}, path)'
        ) from error
    if isinstance(saved, dict):
        tensors = [key for key, value in saved.items() if isinstance(value, torch.Tensor)]
        if "X" not in tensors and len(tensors) != 1:
            raise InputError(f'it holds the tensors {tensors}; name the start "X"')
        saved = saved["X" if "X" in tensors else tensors[0]]
    if not isinstance(saved, torch.Tensor):
        raise InputError(f'it holds a {type(saved).__name__}, not a tensor or {{"X": tensor}}')
    _require_size(16 * saved.numel(), limit)  # a sparse or expanded one is larger than its file
    return saved.detach().to_dense().to(torch.complex128).resolve_conj().numpy()
