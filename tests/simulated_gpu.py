"""A GPU for machines that have none: the CPU's numbers, under CUDA's rules about devices.

A tensor on it is a CPU tensor with a flag. Whatever CUDA would refuse raises here too, such as a
product of tensors from both sides. CUDA's rounding, its solvers and its speed are not imitated.
"""

import contextlib
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from tests.simulated_card import Driver, simulated_card

CUDA, HOST = torch.device("cuda", 0), torch.device("cpu")
SIMULATED_CHAINS = 1500  # in the exactness harness

_PROPERTIES = {"device": CUDA, "is_cuda": True, "is_cpu": False}
_FROM_DATA = ("tensor", "as_tensor", "asarray")
_FOLLOW_THE_FIRST = ("copy_", "view_as", "expand_as", "reshape_as", "__setitem__", "__getitem__")
_TAKE_NO_HOST_SCALAR = ("cat", "stack", "complex", "gather", "tensordot")
_CARD = {
    "is_available": True,
    "device_count": 1,
    "get_device_name": "simulated",
    "mem_get_info": (2**33, 2**33),
    "memory_allocated": 0,
    "memory_reserved": 0,
    "synchronize": None,
}


def _resident(value):
    return isinstance(value, Tensor) and vars(value).get("resident", False)


def _destination(name, args, kwargs):
    """Whether a call names the GPU (True), the CPU (False), or no device (None)."""
    named = [kwargs.get("device"), *args[1:2] * (name in ("to", "type_as"))]
    for each in named:
        if isinstance(each, Tensor):
            return _resident(each)
        if isinstance(each, str | torch.device):
            return torch.device(each).type == "cuda"
    return {"cpu": False, "cuda": True}.get(name)


class _Generator(torch.Generator):
    def __new__(cls, device=HOST):
        return super().__new__(cls)

    def __init__(self, device=HOST):
        self.place = CUDA if torch.device(device).type == "cuda" else HOST

    device = property(lambda self: self.place)


class _Rules(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "__get__" and func.__self__.__name__ in _PROPERTIES and _resident(args[0]):
            return _PROPERTIES[func.__self__.__name__]
        given = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        there = None if name == "device" else _destination(name, args, kwargs)
        if there is None:
            there = any(map(_resident, given)) and self._obeyed(name, given)
        else:
            kwargs |= {"device": HOST} if kwargs.get("device") is not None else {}
            args = [HOST if isinstance(x, str | torch.device) else x for x in args]
        if (generator := kwargs.get("generator")) and (generator.device == CUDA) != there:
            raise RuntimeError(f"{name} got a generator of the other device")
        result = args[0] if name == "cuda" else func(*args, **kwargs)
        if given and result is given[0] and _resident(result) != there:
            result = result.clone()  # a transfer makes a copy
        for x in tree_leaves(result) if there else ():
            if isinstance(x, Tensor):
                x.resident = True
        return result

    @staticmethod
    def _obeyed(name, given):
        """For a call with a tensor on the GPU: whether its result is there."""
        first, on_host = _resident(given[0]), [x for x in given if not _resident(x)]
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name in _FROM_DATA or name.startswith("new_"):
            return first
        if name in _FOLLOW_THE_FIRST and (first or name != "__getitem__" or not given[-1].ndim):
            return first
        in_place = name.endswith("_") and not name.endswith("__")
        if on_host and (
            name in _TAKE_NO_HOST_SCALAR or any(x.ndim for x in on_host) or (in_place and not first)
        ):
            raise RuntimeError(f"Expected all tensors of {name} on one device, not cuda:0 and cpu")
        return True


@contextlib.contextmanager
def simulated_gpu(driver=Driver, processors=2):
    """`driver()` gives the `Driver` that runs the kernels, or None."""
    fork = torch.random.fork_rng
    with (
        mock.patch.multiple(torch.cuda, **{k: lambda *_, v=v: v for k, v in _CARD.items()}),
        mock.patch.object(torch.random, "fork_rng", lambda *_: fork([], device_type="cpu")),
        mock.patch.object(torch, "Generator", _Generator),
        simulated_card(driver(), processors),
        _Rules(),
    ):
        yield CUDA
