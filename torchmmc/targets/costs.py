"""Whether a GPU makes a step sooner than the CPU does. It is a count of operations, never a timing.

On CUDA a step is eager torch, so its hundreds of launches cost the same at any size. The rates are
those of a modest card and of one core. None of the card's has been measured.
"""

import math
from dataclasses import dataclass
from typing import Any

import psutil
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchmmc.actions.base import Action
from torchmmc.actions.mechanics import time_sites
from torchmmc.hermitian import pack
from torchmmc.machine import CPU
from torchmmc.targets import make_target
from torchmmc.targets.mechanics import MechanicsTarget

_FORCES, _OTHER_LAUNCHES = 12, 400  # in a step
_LAUNCH = 1e-5  # seconds
_FLOPS = {"cpu": 3e10, "cuda": 2e12}  # in a second
_ENTRIES = {"cpu": 3e9, "cuda": 2e10}  # that element-wise operations write in a second
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


@dataclass
class _Force(TorchDispatchMode):
    """What one chain's force takes. `factorised` has the size of each matrix that LAPACK gets."""

    launches: int = 0
    flops: float = 0.0
    entries: float = 0.0
    factorised: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        super().__init__()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if func.is_view:
            return result
        self.launches += 1
        if name in _PRODUCTS:
            self.flops += result.numel() * args[-1].shape[-2] * (8 if result.is_complex() else 2)
        elif "linalg_" in name and isinstance(args[0], Tensor) and args[0].ndim > 1:
            self.factorised += args[0].shape[-1:] * args[0].shape[:-2].numel()
        elif isinstance(result, Tensor):
            self.entries += result.numel()
        return result


def _factorisation(n: int) -> dict[str, float]:
    """Seconds for an `eigh` or a QR. CUDA takes matrices above N = 32 one at a time."""
    return {"cpu": 7e-8 * n**2 + 5e-10 * n**3, "cuda": 1e-5 * n if n > 32 else 2e-8 * n**2}


def seconds_a_step(action: Action, chains: int, holds_matrices: bool) -> dict[str, float]:
    """On the `cpu`, with all its cores, and on `cuda`."""
    target, n, copies = make_target(action, CPU, single_force=True), action.N, chains
    if isinstance(target, MechanicsTarget):
        target, copies = target.static, chains * time_sites(action)
    force = _Force(launches=30, entries=3 * n * n)  # the repulsion of eigenvalues
    if holds_matrices:
        x = pack(target.probes()[:1])
        with torch.no_grad(), _Force(launches=10, entries=4 * x.numel()) as force:
            target.precise.gradient(x)
    found = {}
    for kind in ("cpu", "cuda"):
        each = force.flops / _FLOPS[kind] + force.entries / _ENTRIES[kind]
        each += math.fsum(_factorisation(size)[kind] for size in force.factorised)
        spectra = 2 * holds_matrices * target.count * _factorisation(n)[kind]
        found[kind] = _FORCES * copies * each + chains * spectra
    launches = _OTHER_LAUNCHES + _FORCES * force.launches
    cores = psutil.cpu_count(logical=False) or 1
    return {"cpu": found["cpu"] / cores, "cuda": found["cuda"] + _LAUNCH * launches}
