"""Checks of single values. `key` is the name under which the user gave the value."""

import difflib
import itertools
import math
import os
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

from torchmmc.errors import InputError


def _as_float(value: Any) -> float:
    """The value as a float, or NaN if it is not one real number."""
    if getattr(value, "ndim", None) == 0:  # a scalar of NumPy or torch
        value = value.item()
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan


def finite(key: str, value: Any) -> float:
    number = _as_float(value)
    if not math.isfinite(number):
        hint = " (write numbers like -0.5 or 1.0e-3)" if isinstance(value, str) else ""
        raise InputError(f"{key} must be a finite number, not {value!r}{hint}")
    return number


def positive(key: str, value: Any) -> float:
    number = finite(key, value)
    if number <= 0:
        raise InputError(f"{key} must be greater than 0, not {value!r}")
    return number


def probability(key: str, value: Any) -> float:
    number = finite(key, value)
    if not 0 <= number <= 1:
        raise InputError(f"{key} must lie between 0 and 1, not {value!r}")
    return number


def whole(key: str, value: Any, least: int) -> int:
    number = _as_float(value)
    if not (number.is_integer() and number >= least):
        raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}")
    return value


def suggestion(word: Any, options: Iterable[str]) -> str:
    """The end of a message about a word that is not among the options."""
    options = list(options)
    close = difflib.get_close_matches(str(word), options, n=1)
    guess = f"Did you mean {close[0]}? " if close else ""
    return f"{guess}Choose from: {', '.join(options)}"


def choice(key: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if value not in options:
        raise InputError(f"{key}={value} is unknown. {suggestion(value, options)}")
    return str(value)


def known_keys(group: str, given: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for key in given:
        if key not in known:
            raise InputError(f"{group}{key} is not a key. {suggestion(key, known)}")


def typed_path(path: Any) -> Path:
    """A path as people type it, which may start with ~."""
    try:
        return Path(os.path.expanduser(os.fsdecode(path)))
    except TypeError:
        raise InputError(f"{path!r} is not a path") from None


def unused_name(name: str, taken: Iterable[str]) -> str:
    """The name, or name_2 and so on. Case does not count, as on some file systems."""
    lower = {each.lower() for each in taken}
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if each.lower() not in lower)
