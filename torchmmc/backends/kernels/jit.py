"""Numba, as the compiled kernels use it: on one thread, and cached on disk after the first use."""

import functools
import logging
from collections.abc import Callable
from typing import Any, cast

import numba
from numba.core import event
from numba.core.ccallback import CFunc
from numba.core.types import unliteral
from numba.extending import overload

from torchmmc.backends.kernels.cache import cache_on_disk

log = logging.getLogger("torchmmc")

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}

Function = Callable[..., Any]


class _Notice(event.Listener):
    given, when = False, "on first use only"

    def on_start(self, compiling: event.Event) -> None:
        if not self.given and compiling.data["dispatcher"].__module__.startswith("torchmmc"):
            self.given = True
            log.info("compiling CPU kernels: up to half a minute, %s", self.when)

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def _cached(kernel: Any, function: Function, options: dict[str, Any]) -> None:
    if not cache_on_disk(kernel, function, options):
        _Notice.when = "in every run, until NUMBA_CACHE_DIR names a folder that can be written"


def jit(
    function: Function | None = None,
    inline: bool = False,
    allocates: bool = False,
    called: bool = False,
) -> Function:
    """Compile a kernel. Sums are not reordered, since that would differ between compilations.

    Unless a function `allocates` arrays, it does not count references to them, which costs much.
    Python may call only one that is marked as `called`: the glue for that is slow to compile.
    """
    if function is None:
        return functools.partial(jit, inline=inline, allocates=allocates, called=called)
    options: Any = _OPTIONS | {
        "forceinline": inline,
        "_nrt": allocates,
        "no_cpython_wrapper": not called,
    }
    compiled: Any = numba.njit(**options)(function)
    _cached(compiled, function, options)
    # Numba would compile it again for each constant that a caller gives it.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, keys: template(list(map(unliteral, args)), keys)
    return cast(Function, compiled)


@functools.cache
def by_address(function: Function, signature: Any) -> Any:
    """Compile a function that kernels call by its `address`, so that none has it built in."""
    options = {"error_model": "numpy", "_nrt": False}
    compiled = CFunc(function, (signature.args, signature.return_type), {}, options)
    _cached(compiled, function, options)
    compiled.compile()
    return compiled


def by_layout(stub: Function) -> Function:
    """Make a stub which, in a kernel, calls its first argument's method of the same name.

    That argument is a `NamedTuple` or a reference to one.
    """

    @functools.wraps(stub)
    def choose(layout: Any, *others: Any) -> Function:
        method: Function = getattr(layout.instance_class, stub.__name__)
        return method

    options: Any = _OPTIONS | {"_nrt": False, "no_cpython_wrapper": True}
    overload(stub, jit_options=options, strict=False)(choose)
    return stub
