"""Checks that an action keeps its contract, made before the first step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmmc.errors import InputError
from torchmmc.hermitian import pack
from torchmmc.targets.general import Target


def real_result(what: str, function: Callable[[Tensor], Any], argument: Tensor) -> Tensor:
    """Call a user's function and insist on a real tensor."""
    try:
        result = function(argument)
    except Exception as error:
        raise InputError(
            f"{what} raised {type(error).__name__} on a {argument.dtype} tensor of shape "
            f"{tuple(argument.shape)}: {error}"
        ) from error
    if not isinstance(result, Tensor):
        raise InputError(f"{what} must return a torch tensor, not {type(result).__name__}")
    if result.is_complex():
        raise InputError(f"{what} is not real: it returns {result.dtype}; return its .real")
    return result


def _values(target: Target, phi: Tensor) -> Tensor:
    name = f"the action {type(target.action).__name__}"
    values = real_result(name, *target.formula(phi))
    if values.shape != (len(phi),):
        raise InputError(
            f"{name} has the wrong shape: it returns {tuple(values.shape)} for {len(phi)} chains, "
            f"but must return one number for each, shape ({len(phi)},)"
        )
    return values


def check_action(target: Target, start: Tensor) -> None:
    name = f"the action {type(target.action).__name__}"
    start = start.to(torch.complex128)
    at_start = _values(target, start)
    if not at_start.isfinite().all():
        fault = "NaN" if at_start.isnan().any() else "infinite"
        raise InputError(f"{name} is {fault} at the start; fix its formula or choose another init")

    nearby = (start[0] + 0.01 * target.probes()).requires_grad_()
    with torch.enable_grad():
        together = _values(target, nearby)
    if not together.requires_grad:
        raise InputError(
            f"autograd cannot differentiate {name}; compute it from its argument with torch "
            "operations, without .item(), .detach() or NumPy"
        )
    together, alone = together.detach(), _values(target, nearby.detach()[1:])
    tolerance = max(1e-6, 1e3 * torch.finfo(alone.dtype).eps)  # rounding depends on the batch
    if not torch.allclose(together[1:], alone, rtol=tolerance, atol=tolerance, equal_nan=True):
        raise InputError(
            f"{name} mixes the chains: its value for one depends on the others; "
            "sum over the matrix axes only"
        )


def forces_agree(single: Target, double: Target, start: Tensor) -> bool:
    """Whether the action can give its force in single precision."""
    packed = pack(start[0].to(torch.complex128) + 0.1 * double.probes())
    expected = double.gradient(packed)
    try:
        error = (single.gradient(packed) - expected).norm()
    except RuntimeError:  # its formula makes double-precision constants of its own
        return False
    return bool(error <= 1e-4 * expected.norm())
