"""Starts from users' files: an earlier run, .npy, .pt, or a text list of eigenvalues."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchmmc.errors import InputError, StorageError
from torchmmc.storage import layout
from torchmmc.storage.files import DAMAGE
from torchmmc.storage.text_spectrum import parse_spectrum


def read_start(path: Path, shape: tuple[int, ...], chains: int) -> NDArray[Any]:
    """The array that the file holds. Its shape and values are the caller's to check."""
    path = path.expanduser()
    try:
        if path.is_dir():
            layout.read_record(path)
            last = checkpoint_start(layout.read_checkpoint(path))
            return last[np.arange(chains) % len(last)]
        if not path.exists():
            raise InputError("there is no such file or folder")
        with path.open("rb") as file:
            magic = file.read(6)
        if magic == b"\x93NUMPY" or path.suffix == ".npy":
            return np.asarray(np.lib.format.open_memmap(path, mode="r"))
        if path.suffix in (".pt", ".pth"):
            return _from_torch(path)
        if magic.startswith(b"PK"):
            raise InputError("it is an archive; give a .npy, .pt or text file, or a run folder")
        if len(shape) > 2 and shape[0] > 1:
            raise InputError(f"a text file starts one matrix; give a .npy or .pt of shape {shape}")
        return parse_spectrum(path.read_bytes(), shape[-1])
    except (InputError, StorageError) as error:
        raise InputError(f"init.path={path}: {error}") from error
    except DAMAGE as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"init.path={path} cannot be read: {reason}") from error


def checkpoint_start(checkpoint: dict[str, Any]) -> NDArray[Any]:
    """The matrices of every chain; diagonal ones where the chains hold only eigenvalues."""
    chains = checkpoint["chains"]
    if "phi" in chains:
        return np.asarray(chains["phi"])
    eigenvalues = chains["eigenvalues"]
    return np.asarray(eigenvalues[:, :, None] * np.eye(eigenvalues.shape[1]))


def _from_torch(path: Path) -> NDArray[Any]:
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
    return saved.detach().to_dense().to(torch.complex128).resolve_conj().numpy()
