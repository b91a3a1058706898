"""The matrices that chains start from."""

import os
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc import checks
from torchmmc.hermitian import random_hermitian
from torchmmc.storage.start_files import read_start
from torchmmc.targets.general import Target
from torchmmc.targets.validation import given_matrices

Init = str | os.PathLike[str] | Tensor | NDArray[Any]

NAMED_STARTS = ("identity", "zero", "random", "two_cut")


def make_start(init: Init, target: Target, chains: int, generator: torch.Generator) -> Tensor:
    """(chains, *target.shape), complex128, on the target's device."""
    if isinstance(init, str) and not (init not in NAMED_STARTS and os.path.exists(init)):
        phi = _named(checks.choice("init", init, NAMED_STARTS), target, chains, generator)
    elif isinstance(init, str | os.PathLike):
        values = read_start(Path(init), target.shape, chains)
        phi = given_matrices(values, f"init.path={init}", target, chains)
    else:
        phi = given_matrices(init, "init", target, chains)
    phi = phi.to(target.device, torch.complex128).expand(chains, *target.shape)
    return target.physical(phi).contiguous()


def _named(name: str, target: Target, chains: int, generator: torch.Generator) -> Tensor:
    if name == "random":
        return random_hermitian(generator, (chains, *target.shape)) / 2
    phi = target.identity * (name != "zero")
    if name == "two_cut":
        phi[target.N // 2 :] *= -1
    return phi
