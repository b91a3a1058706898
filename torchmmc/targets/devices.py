"""Where a piece of work runs. Having a GPU must never make it fail or take longer."""

import contextlib
import logging
import re
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmmc.backends.withdrawal import until_sound
from torchmmc.errors import first_line
from torchmmc.machine import CPU, finds_cuda, named_device, require_memory
from torchmmc.targets.costs import Costs, Work
from torchmmc.targets.target import Target

log = logging.getLogger("torchmmc")

Result = TypeVar("Result")

_FACTORIES = {"eye", "zeros", "ones", "full", "empty", "arange", "linspace", "logspace", "tensor"}
_TRANSFERS = {"to", "type_as", "__setitem__"}


def on_device(
    name: str,
    target: Target,
    size: Callable[[Costs], Work],
    work: Callable[[torch.device], Result],
) -> Result:
    """The result of `work` on the device of this name. The target, on the CPU, tells its `size`.

    `work` is called again if a GPU fails that was not asked for, or if a program is withdrawn.
    """
    if name != "auto":
        device = named_device(name)
        try:
            return until_sound(partial(work, device))
        except Exception as error:
            if device == CPU or not re.search(
                "(?i)cuda.*cpu|cpu.*cuda", str(error.__cause__ or error)
            ):
                raise
        log.info("your code makes tensors on the CPU, which are moved to %s at a cost", device)
        with _AllOn(device):
            return until_sound(partial(work, device))
    if finds_cuda() and gpu_pays(target, size):
        try:
            return until_sound(partial(work, named_device("cuda")))
        except Exception as error:  # if the fault is the job's own, it turns up again
            log.warning(
                "the job failed on the GPU, so it goes on on the CPU: %s", first_line(error)
            )
    return until_sound(partial(work, CPU))


def gpu_pays(target: Target, size: Callable[[Costs], Work]) -> bool:
    """Whether the GPU is estimated to finish first. The log gets the reason."""
    with contextlib.suppress(Exception):  # the checks of the job have the messages
        require_memory(target.parent.space.bytes_each, CPU, "")
        work = size(costs := Costs(target, torch.device("cuda")))
        cpu, gpu = (costs.seconds(kind, work) for kind in ("cpu", "cuda"))
        log.info(
            "run.device=auto takes the %s: the job is estimated at %.0f s on the CPU with %d "
            "chains, and at %.0f s on the GPU with %d",
            *("GPU" if gpu < cpu else "CPU", cpu, work.chains["cpu"], gpu, work.chains["cuda"]),
        )
        return gpu < cpu
    return False


class _AllOn(TorchFunctionMode):
    """A mode in which tensors of a user's code are made on our device, or moved there."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name in _FACTORIES and kwargs.get("device") is None:
            kwargs["device"] = self.device
        elif name not in _TRANSFERS and _has_cuda(args):
            written = int(name.startswith("__i") or re.search("[^_]_$", name) is not None)
            args = (*args[:written], *map(self._moved, args[written:]))
        return func(*args, **kwargs)

    def _moved(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._moved, value))
        return value.to(self.device) if isinstance(value, Tensor) else value


def _has_cuda(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_cuda, value))
    return isinstance(value, Tensor) and value.is_cuda
