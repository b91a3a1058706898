"""What a force costs, and what a job costs on each device. These are counts, never timings.

The rates are those of a modest card and of one core. None of the card's has been measured.
"""

import contextlib
import math
from functools import cached_property
from typing import Any, NamedTuple, cast

import psutil
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchmmc.backends.cuda.backend import Cuda
from torchmmc.backends.cuda.nvrtc import CardError
from torchmmc.compiler.rows import NotCompiled
from torchmmc.machine import available_bytes
from torchmmc.targets.target import Target

_FORCES, _OTHER_LAUNCHES = 12, 400  # in a step
_GRAPH_LAUNCHES = 15  # as many launches as a force under a graph is worth, with its kick and drift
_LAUNCH, _CALL = 1e-5, 4e-6  # seconds, of a small operation of torch on a GPU and on a CPU
_A_DRAW = 2e-6  # seconds, to store a draw and to take it into the errors
_START = {"cpu": 0.0, "cuda": 4.0}  # seconds, to wake the device and check its kernels
_MOST_CHAINS = 2048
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
    """Seconds for an `eigh` or a QR. On CUDA those above N = 128 go one at a time."""
    return {"cpu": 7e-8 * n**2 + 5e-10 * n**3, "cuda": 1e-5 * n if n > 128 else 3e-10 * n**2}


class Work(NamedTuple):
    """The size of a job.

    Attributes:
        chains: how many it has on each kind of device.
        tuning: the steps of its search and warm-up, each of which goes through torch.
        steps, draws: it then makes so many steps, or more until it has so many draws in all.
    """

    chains: dict[str, int]
    tuning: int
    steps: int = 0
    draws: float = 0


class Costs:
    """What a target's chains cost on the CPU, with all its cores, and on one GPU."""

    def __init__(self, target: Target, gpu: torch.device) -> None:
        self.target, self.gpu, self.kernels = target, gpu, cast(Cuda | None, None)
        if compiled := target.compiled:
            with contextlib.suppress(CardError, NotCompiled):
                load, own = Cuda.loader(gpu), compiled.in_single_precision()
                self.kernels = Cuda(load, load(own.value.program), load(own.slope.program), 0)

    @cached_property
    def _by_torch(self) -> Operations:
        site, space = self.target.site, self.target.space
        x = site.space.pack(site.space.probes()[:1])
        site.precise_gradient(x)  # what is worked out only once
        with torch.no_grad(), Operations() as force:
            site.precise_gradient(x)
        force.entries += 4 * space.count * space.N**2  # the kick and the drift, or the repulsion
        return force

    def chains_that_pay(self) -> int:
        """As many chains as keep the GPU busy, and fit well into its memory."""
        space = self.target.space
        if self.kernels:
            block = self.kernels.block(space.sites, self.kernels.slope.program.inputs)[0]
            busy = float(self.kernels.card.resident(block))
        else:
            busy = 4 * _LAUNCH * _GRAPH_LAUNCHES / (space.sites * self._by_torch.seconds("cuda"))
        return int(min(busy, _MOST_CHAINS, available_bytes(self.gpu) / 4 / space.bytes_each))

    def _step(self, kind: str, chains: int) -> tuple[float, float]:
        """The seconds of a step's arithmetic, and those that its calls of torch add."""
        space, compiled = self.target.space, self.target.compiled
        points, factorising = chains * space.sites, _factorisation(space.N)[kind]
        rest = chains * (space.decompositions * factorising + _A_DRAW)
        if kind == "cpu":
            cores = min(
                psutil.cpu_count(logical=False) or 1, chains if space.N > 16 else 1 + points / 8
            )
            force = compiled.seconds(points) if compiled else points * self._by_torch.seconds(kind)
            return (_FORCES * force + rest) / cores, _OTHER_LAUNCHES * _CALL
        if self.kernels:
            return _FORCES * self.kernels.seconds(points) + rest, _OTHER_LAUNCHES * _LAUNCH
        force = points * self._by_torch.seconds(kind) + _GRAPH_LAUNCHES * _LAUNCH
        return _FORCES * force + rest, _OTHER_LAUNCHES * _LAUNCH

    def seconds(self, kind: str, work: Work) -> float:
        """The estimated time of a whole job on the `cpu` or on `cuda`."""
        chains, target = work.chains[kind], self.target
        arithmetic, calls = self._step(kind, chains)
        # Matrices of which only the eigenvalues matter go through torch in every step.
        joined = (target.compiled if kind == "cpu" else self.kernels) and target.reduced in (
            None,
            target,
        )
        steps = max(work.steps, work.draws / chains)
        sampling = steps * (arithmetic + (0 if joined else calls))
        return _START[kind] + work.tuning * (arithmetic + calls) + sampling
