"""The arguments that an action was built with, as plain data for a run's record."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from numbers import Complex, Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

_MOST_ENTRIES = 256  # of a matrix; a larger one is no coupling that a table could show
_LONGEST_LIST = 12  # of couplings; a longer one is a spectrum or a field


def recording(construct: Callable[..., None]) -> Callable[..., None]:
    """A constructor that notes its arguments, and the attributes of those names that it leaves."""
    signature = inspect.signature(construct)

    @functools.wraps(construct)
    def __init__(self: Any, *arguments: Any, **keys: Any) -> None:
        given = _by_name(signature, (self, *arguments), keys)
        plain = _plain_ones(given)  # before the constructor can change a list
        construct(self, *arguments, **keys)
        self._construction = list(given), plain, _attributes(self, list(given))
        self._given = _Given(given)

    return __init__


class _Given:
    """An action's arguments as they were. Its copies share them, and a pickle leaves them out."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.arguments = arguments

    def __deepcopy__(self, memo: Any) -> "_Given":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Given, ({},)


def numeric_couplings(action: Any) -> dict[str, float]:
    """The arguments that are real numbers. An entry of a list is named as `coefficients.1`."""
    found: dict[str, Any] = {}
    for name, value in couplings(action).items():
        listed = isinstance(value, list) and len(value) <= _LONGEST_LIST
        found |= {f"{name}.{k}": x for k, x in enumerate(value)} if listed else {name: value}
    return {key: float(value) for key, value in found.items() if type(value) in (int, float)}


def rebuilt(action: Any, changes: dict[str, float]) -> Any:
    """An action of the same class, with other values for some of its `numeric_couplings`."""
    given, now = vars(action)["_given"].arguments, couplings(action)
    before = _plain_ones(given)
    arguments = given | {key: value for key, value in now.items() if value != before.get(key)}
    for key, value in changes.items():
        name, _, index = key.partition(".")
        new: Any = (
            [value if k == int(index) else x for k, x in enumerate(now[name])] if index else value
        )
        if isinstance(old := arguments[name], Tensor):
            new = torch.tensor(new, dtype=torch.float64, device=old.device)
        arguments[name] = np.array(new) if isinstance(old, np.ndarray) else new
    return type(action)(**arguments)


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
