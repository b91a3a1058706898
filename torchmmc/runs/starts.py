"""The matrices that chains start from."""

import os
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc import checks
from torchmmc.checks import typed_path
from torchmmc.errors import InputError
from torchmmc.hermitian import random_hermitian
from torchmmc.storage.start_files import read_start
from torchmmc.targets.general import Target
from torchmmc.targets.validation import given_matrices

Init = str | os.PathLike[str] | Tensor | NDArray[Any]

NAMED_STARTS = ("identity", "zero", "random", "two_cut")


def is_named(init: Init) -> bool:
    return isinstance(init, str) and init in NAMED_STARTS


def as_path(init: Init) -> Path | None:
    """A bare word that names no file is a start's name, perhaps a misspelt one."""
    if is_named(init) or not isinstance(init, str | bytes | os.PathLike):
        return None
    path = typed_path(init)
    return None if isinstance(init, str) and init.isidentifier() and not path.exists() else path


def make_start(init: Init, target: Target, chains: int, generator: torch.Generator) -> Tensor:
    """(chains, *target.shape), complex128, on the target's device."""
    if path := as_path(init):
        values = _read(path, target, chains)
        phi = given_matrices(values, f"init.path={path}", target, chains)
    elif isinstance(init, str):
        phi = _named(checks.choice("init", init, NAMED_STARTS), target, chains, generator)
    else:
        phi = given_matrices(init, "init", target, chains)
    phi = phi.to(target.device, torch.complex128).expand(chains, *target.shape)
    return target.physical(phi).contiguous()


def _read(path: Path, target: Target, chains: int) -> NDArray[Any]:
    """As the first of the target's shapes that the file can have."""
    errors = []
    for shape in target.given_shapes:
        try:
            return read_start(path, shape, chains)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _named(name: str, target: Target, chains: int, generator: torch.Generator) -> Tensor:
    if name == "random":
        return random_hermitian(generator, (chains, *target.shape)) / 2
    phi = target.identity * (name != "zero")
    if name == "two_cut":
        phi[target.N // 2 :] *= -1
    return phi
