"""The matrices that chains start from."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc import checks
from torchmmc.checks import typed_path
from torchmmc.data import skew
from torchmmc.errors import InputError, StorageError
from torchmmc.storage import layout
from torchmmc.storage.start_files import checkpoint_start, read_start
from torchmmc.targets.target import Target
from torchmmc.targets.validation import given_matrices

Init = str | os.PathLike[str] | Tensor | NDArray[Any]

NAMED_STARTS = ("identity", "zero", "random", "two_cut")


def is_named(init: Init) -> bool:
    return isinstance(init, str) and init in NAMED_STARTS


def as_path(init: Init) -> Path | None:
    """The path that a start names, if it names one.

    A bare word that names no file is a start's name, perhaps a misspelt one.
    """
    if is_named(init) or not isinstance(init, str | bytes | os.PathLike):
        return None
    path = typed_path(init)
    return None if isinstance(init, str) and init.isidentifier() and not path.exists() else path


def make_start(init: Init, target: Target, chains: int, generator: torch.Generator) -> Tensor:
    """The chains' first matrices, (chains, *space.shape), complex128, on the target's device."""
    if (path := as_path(init)) and path.is_dir():
        return saved_start(_last_checkpoint(path, target), target, chains)
    if path:
        phi = given_matrices(_read(path, target, chains), f"init.path={path}", target, chains)
    elif isinstance(init, str):
        phi = _named(checks.choice("init", init, NAMED_STARTS), target, chains, generator)
    else:
        phi = given_matrices(init, "init", target, chains)
    return _for_chains(phi, target, chains)


def saved_start(checkpoint: dict[str, Any], target: Target, chains: int) -> Tensor:
    """Like `make_start`. The checkpoint's chains are used in turn if they are too few."""
    last = checkpoint_start(checkpoint)
    phi = torch.from_numpy(last[np.arange(chains) % len(last)]).view(chains, *target.space.shape)
    return _for_chains(phi, target, chains)


def _for_chains(phi: Tensor, target: Target, chains: int) -> Tensor:
    phi = phi.to(target.device, torch.complex128).expand(chains, *target.space.shape)
    return target.space.physical(phi).contiguous()


def _last_checkpoint(folder: Path, target: Target) -> dict[str, Any]:
    """The last checkpoint in a run folder, whose run must have the target's shape.

    The arrays alone would not tell sites from matrices.
    """
    try:
        record, checkpoint = layout.read_record(folder), layout.read_checkpoint(folder)
    except StorageError as error:
        raise InputError(f"init.path={folder}: {error}") from error
    theirs = {"model.N": record["shape"][-1], "model.matrices": math.prod(record["shape"][:-2])}
    theirs["model.sites"] = record.get("lattice", {}).get("sites")
    ours = {"model.matrices": 1} | target.space.sizes
    sizes = {key: (there, ours.get(key)) for key, there in theirs.items()}
    if changes := [
        f"{key} is {there or 'absent'} there and {here or 'absent'} here"
        for key, (there, here) in sizes.items()
        if there != here
    ]:
        raise InputError(f"init.path={folder} is a run of another shape: {'; '.join(changes)}")
    return checkpoint


def _read(path: Path, target: Target, chains: int) -> NDArray[Any]:
    """A file's matrices, in that one of the target's shapes in which they are Hermitian."""
    readings, errors = [], []
    for shape in target.space.given_shapes:
        try:
            readings.append(read_start(path, shape, chains))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if len({x.shape for x in readings}) == 1:
        return readings[0]
    sound = [x for x in readings if x.ndim < 2 or not skew(x, x)] or readings[:1]
    if len(sound) > 1:
        raise InputError(
            f"init.path={path} may hold the matrices of one time or of all model.sites; save it as "
            ".npy instead"
        )
    return sound[0]


def _named(name: str, target: Target, chains: int, generator: torch.Generator) -> Tensor:
    if name == "random":
        return target.space.nearest(target.space.random(generator, chains) / 2)
    phi = target.space.identity * (name != "zero")
    if name == "two_cut":
        phi[target.N // 2 :] *= -1
    return phi
