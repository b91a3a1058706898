"""Numba, as the compiled kernels use it: on one thread, and cached on disk after the first use."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.extending import overload
from threadpoolctl import ThreadpoolController

from torchmmc.backends.kernels.cache import cache_on_disk
from torchmmc.threads import shared_out

log = logging.getLogger("torchmmc")

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}

Function = Callable[..., Any]


class _Notice(event.Listener):
    given, when = False, "on first use only"

    def on_start(self, compiling: event.Event) -> None:
        if not self.given and compiling.data["dispatcher"].__module__.startswith("torchmmc"):
            self.given = True
            log.info("compiling CPU kernels: up to a minute, %s", self.when)

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def jit(
    function: Function | None = None,
    inline: bool = False,
    allocates: bool = False,
    merged: bool = False,
) -> Function:
    """Compile a kernel. Sums are not reordered, since that would differ between compilations.

    Unless a function `allocates` arrays, it does not count references to them, which costs much.
    A `merged` one is compiled only as a part of its callers. That saves time where it calls much.
    """
    if function is None:
        return functools.partial(jit, inline=inline, allocates=allocates, merged=merged)
    options: dict[str, Any] = _OPTIONS | {"forceinline": inline, "_nrt": allocates}
    options |= {"inline": "always"} if merged else {}
    compiled: Function = numba.njit(**options)(function)
    if compiled is not function and not cache_on_disk(compiled, options):  # NUMBA_DISABLE_JIT
        _Notice.when = "in every run, until NUMBA_CACHE_DIR names a folder that can be written"
    return compiled


def by_layout(stub: Function) -> Function:
    """Make a stub which, in a kernel, calls its first argument's method of the same name.

    That argument is a `NamedTuple`, and the method is inlined in its caller.
    """

    @functools.wraps(stub)
    def choose(layout: Any, *others: Any) -> Function:
        method: Function = getattr(layout.instance_class, stub.__name__)
        return method

    options: Any = _OPTIONS | {"_nrt": False, "forceinline": True}
    overload(stub, jit_options=options, strict=False)(choose)
    return stub


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg.cython_blas  # noqa: F401  (the library behind Numba's np.dot)

    return ThreadpoolController().select(user_api="blas")


def on_threads(
    work: Callable[[slice], None],
    parts: int,
    seconds_each: float,
    meanwhile: Callable[[], None] | None = None,
) -> None:
    """`shared_out` for kernels. BLAS keeps one thread, since its idle ones would slow torch's.

    The limit of OpenBLAS holds for the process, but that of MKL for the calling thread alone.
    """

    def limited(own: slice) -> None:
        with _blas().limit(limits=1):
            work(own)

    with _blas().limit(limits=1):
        shared_out(limited, parts, seconds_each, meanwhile)
