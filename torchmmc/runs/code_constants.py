"""The numbers that are written in a user's function."""

import contextlib
import functools
import math
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

from torchmmc.actions.base import is_built_in


def constants_in(function: Any, kind: type[float] = float, depth: int = 2) -> list[float]:
    """The numbers in a user's code, and in the defaults, closures and globals that it names."""
    if isinstance(function, functools.partial):
        given = [*function.args, *function.keywords.values()]
        return sorted(constants_in(function.func, kind) + [x for x in given if isinstance(x, kind)])
    if callable(function) and not hasattr(function, "__code__"):
        function = getattr(function, "forward", function.__call__)
    function = getattr(function, "__func__", function)
    if not isinstance(function, FunctionType) or _is_library(function):
        return []
    codes, named = [function.__code__], list(function.__defaults__ or ())
    for code in codes:
        codes += [c for c in code.co_consts if isinstance(c, CodeType)]
        named += [*code.co_consts, *map(function.__globals__.get, code.co_names)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            named.append(cell.cell_contents)
    helpers = [f for f in named if depth and isinstance(f, FunctionType)]
    inner = [x for helper in helpers for x in constants_in(helper, kind, depth - 1)]
    return sorted({x for x in named + inner if isinstance(x, kind) and math.isfinite(x)})


def constants_of_call(frame: FrameType) -> set[float]:
    """The numbers in a call's literals, arguments, closures, globals and their attributes."""
    code = frame.f_code
    given = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount] + code.co_freevars
    named = [*map(frame.f_locals.get, given), *map(frame.f_globals.get, code.co_names)]
    owners = [getattr(x, "__dict__", {}) for x in named if not isinstance(x, ModuleType)]
    named += [own.get(name) for own in owners for name in code.co_names]
    return {x for x in (*code.co_consts, *named) if isinstance(x, int | float)}


def _is_library(function: FunctionType) -> bool:
    """Whether code is a library's, whose constants may change with its version."""
    installed = "site-packages" in function.__code__.co_filename
    return installed or is_built_in(function)
