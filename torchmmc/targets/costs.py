"""What a force costs, and whether a GPU makes a step sooner. These are counts, never timings.

On CUDA a step is eager torch, so its hundreds of launches cost the same at any size. The rates are
those of a modest card and of one core. None of the card's has been measured.
"""

import math
from typing import Any

import psutil
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchmmc.targets.target import Target

_FORCES, _OTHER_LAUNCHES = 12, 400  # in a step
_LAUNCH = 1e-5  # seconds
_FLOPS = {"cpu": 3e10, "cuda": 2e12}  # in a second
_ENTRIES = {"cpu": 3e9, "cuda": 2e10}  # that element-wise operations write in a second
_PRODUCTS = ("mm", "bmm", "addmm", "baddbmm")


class Operations(TorchDispatchMode):
    """A context that counts what torch does.

    Attributes:
        entries: of the results of element-wise operations.
        products: for each matrix product, its number of multiplications and whether it is complex.
        factorised: the name and the size for each matrix that LAPACK gets.
    """

    def __init__(self) -> None:
        super().__init__()
        self.launches = self.entries = 0
        self.products, self.factorised = list[tuple[int, bool]](), list[tuple[str, int]]()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        factorises = "linalg_" in name and isinstance(args[0], Tensor) and args[0].ndim > 1
        if factorises:  # before the call, which may raise
            self.factorised += [(name, args[0].shape[-1])] * args[0].shape[:-2].numel()
        result = func(*args, **(kwargs or {}))
        self.launches += not func.is_view
        if name in _PRODUCTS:
            self.products.append((result.numel() * args[-1].shape[-2], result.is_complex()))
        elif isinstance(result, Tensor) and not (func.is_view or factorises):
            self.entries += result.numel()
        return result

    def seconds(self, kind: str) -> float:
        """The time of the counted work on one core of a `cpu`, or on `cuda` without launches."""
        flops = sum(count * (8 if is_complex else 2) for count, is_complex in self.products)
        factorising = math.fsum(_factorisation(size)[kind] for _, size in self.factorised)
        return flops / _FLOPS[kind] + self.entries / _ENTRIES[kind] + factorising


def _factorisation(n: int) -> dict[str, float]:
    """Seconds for an `eigh` or a QR. CUDA takes matrices above N = 32 one at a time."""
    return {"cpu": 7e-8 * n**2 + 5e-10 * n**3, "cuda": 1e-5 * n if n > 32 else 2e-8 * n**2}


def seconds_a_step(target: Target, chains: int) -> dict[str, float]:
    """The estimated time of a step on the `cpu`, with all its cores, and on `cuda`."""
    site, space = target.site, target.space
    x = site.space.pack(site.space.probes()[:1])
    site.precise_gradient(x)  # what is worked out only once
    with torch.no_grad(), Operations() as force:
        site.precise_gradient(x)
    force.entries += 4 * space.count * space.N**2  # the kick and the drift, or the repulsion
    found = {
        kind: _FORCES * space.sites * force.seconds(kind)
        + space.decompositions * _factorisation(space.N)[kind]
        for kind in ("cpu", "cuda")
    }
    launches = _OTHER_LAUNCHES + _FORCES * (10 + force.launches)
    cores = psutil.cpu_count(logical=False) or 1
    return {
        "cpu": chains * found["cpu"] / cores,
        "cuda": chains * found["cuda"] + _LAUNCH * launches,
    }
