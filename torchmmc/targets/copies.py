"""Copies of an action on another device or in another precision."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor

ModuleType = TypeVar("ModuleType", bound=torch.nn.Module)


def copied(module: ModuleType, device: torch.device, real: torch.dtype) -> ModuleType:
    """A copy with its tensors on `device` and of the precision of `real`.

    Unlike `Module.to`, this leaves the user's object alone, keeps complex tensors complex, and
    also reaches tensors kept as plain attributes or in lists and dicts.
    """

    def place(value: Any) -> Any:
        if isinstance(value, Tensor):
            dtype = real if value.is_floating_point() else value.dtype
            value = value.clone() if value.is_inference() else value
            return value.detach().to(device, real.to_complex() if value.is_complex() else dtype)
        if isinstance(value, torch.nn.Module):
            return copied(value, device, real)
        if type(value) in (list, tuple):
            return type(value)(place(item) for item in value)
        if type(value) is dict:
            return {key: place(item) for key, item in value.items()}
        return value

    result = copy.copy(module)
    result.__dict__.update({key: place(value) for key, value in vars(module).items()})
    result.__dict__.pop("_built_from", None)  # a rounded copy must not be built again
    return result
