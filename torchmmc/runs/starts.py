"""The matrices that chains start from."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc import checks
from torchmmc.errors import InputError
from torchmmc.hermitian import hermitian_part, random_hermitian
from torchmmc.storage.start_files import read_start
from torchmmc.targets.general import Target

Init = str | os.PathLike[str] | Tensor | NDArray[Any]

NAMED_STARTS = ("identity", "zero", "random", "two_cut")


def make_start(init: Init, target: Target, chains: int, generator: torch.Generator) -> Tensor:
    """(chains, *target.shape), complex128, on the target's device."""
    if isinstance(init, str) and not (init not in NAMED_STARTS and os.path.exists(init)):
        phi = _named(checks.choice("init", init, NAMED_STARTS), target, chains, generator)
    elif isinstance(init, str | os.PathLike):
        values = read_start(Path(init), target.shape, chains)
        phi = _given(values, f"init.path={init}", target, chains)
    else:
        given = init.detach().cpu().resolve_conj() if isinstance(init, Tensor) else init
        phi = _given(np.asarray(given), "init", target, chains)
    phi = phi.to(target.device, torch.complex128).expand(chains, *target.shape)
    return target.physical(phi).contiguous()


def _named(name: str, target: Target, chains: int, generator: torch.Generator) -> Tensor:
    if name == "random":
        return random_hermitian(generator, (chains, *target.shape)) / 2
    phi = target.identity * (name != "zero")
    if name == "two_cut":
        phi[target.N // 2 :] *= -1
    return phi


def _given(values: NDArray[Any], source: str, target: Target, chains: int) -> Tensor:
    """Check an array of matrices, or of one matrix's eigenvalues."""
    if values.dtype.kind not in "iufc":
        raise InputError(f"{source} must hold numbers, not values of type {values.dtype}")
    shapes = [target.shape, (1, *target.shape), (chains, *target.shape)]
    if target.count == 1:
        shapes += [(target.N,), (target.N, target.N)]
    if values.shape not in shapes:
        raise InputError(
            f"{source} has shape {values.shape}, but this model and run.chains={chains} need "
            f"one of {', '.join(map(str, dict.fromkeys(shapes)))}; check model.N and run.chains"
        )
    if not np.isfinite(values).all():
        raise InputError(f"{source} holds NaN or infinite values")
    phi = torch.from_numpy(values.astype(np.complex128))
    phi = torch.diag(phi) if phi.ndim == 1 else phi
    error = float((phi - phi.mH).abs().max())
    if error > 1e-5 * float(phi.abs().max()):  # leaves room for single precision
        raise InputError(
            f"{source} is not Hermitian: |Φ − Φ†| reaches {error:.3g}; save (Φ + Φ†)/2 instead"
        )
    return hermitian_part(phi)
