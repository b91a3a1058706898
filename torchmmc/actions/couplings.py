"""The arguments that an action was built with, as plain data for a run's record."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from numbers import Complex, Integral, Real
from typing import Any

import numpy as np
from torch import Tensor

_MOST_ENTRIES = 256  # of a matrix; a larger one is no coupling that a table could show


def recording(construct: Callable[..., None]) -> Callable[..., None]:
    """A constructor that notes its arguments, and the attributes of those names that it leaves."""
    signature = inspect.signature(construct)

    @functools.wraps(construct)
    def __init__(self: Any, *arguments: Any, **keys: Any) -> None:
        given = _by_name(signature, (self, *arguments), keys)
        plain = _plain_ones(given)  # before the constructor can change a list
        construct(self, *arguments, **keys)
        self._construction = list(given), plain, _attributes(self, list(given))

    return __init__


def couplings(action: Any) -> dict[str, Any]:
    """An action's arguments, as they were given or have been set since under the same names."""
    names, given, left = vars(action).get("_construction", (_names(action), {}, {}))
    now = _attributes(action, names)
    standing = {k: v for k, v in now.items() if v != left.get(k) or v == given.get(k, v)}
    values = given | standing
    return {name: values[name] for name in names if name in values}


def kept_couplings(action: Any) -> dict[str, Any]:
    """The attributes that are named as its arguments are. It may have rescaled them."""
    return _attributes(action, _names(action))


def _names(action: Any) -> list[str]:
    return list(inspect.signature(type(action).__init__).parameters)[1:]


def _by_name(signature: inspect.Signature, arguments: Any, keys: Any) -> dict[str, Any]:
    try:
        bound = signature.bind(*arguments, **keys)
    except TypeError:  # the call itself has the better message
        return {}
    bound.apply_defaults()
    found: dict[str, Any] = {}
    for name, value in list(bound.arguments.items())[1:]:
        kind = bound.signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            found |= value
        elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
            found[name] = value
    return found


def _attributes(action: Any, names: list[str]) -> dict[str, Any]:
    return _plain_ones({name: getattr(action, name) for name in names if hasattr(action, name)})


def _plain_ones(values: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for name, value in values.items():
        try:
            found[name] = _plain(value)
        except TypeError:  # a function, a module or a large matrix
            continue
    return found


def _plain(value: Any) -> Any:
    """A value in a form that JSON can hold. For a number without one, Hydra's recipe stands in."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        if value.ndim > 1 and math.prod(value.shape) > _MOST_ENTRIES:
            raise TypeError
        value = (value.detach().to_dense() if isinstance(value, Tensor) else value).tolist()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real | Decimal):
        finite = math.isfinite(value)
        return float(value) if finite else {"_target_": "builtins.float", "_args_": [str(value)]}
    if isinstance(value, Complex):
        return {"_target_": "builtins.complex", "_args_": [str(complex(value))]}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Sequence):
        return [_plain(item) for item in value]
    raise TypeError
