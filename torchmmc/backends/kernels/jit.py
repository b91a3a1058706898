"""Numba, as the compiled kernels use it: on one thread, and cached on disk after the first use."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core import event
from threadpoolctl import ThreadpoolController

from torchmmc.backends.kernels.cache import cache_on_disk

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
    """A decorator. It allows no reordering of sums, which would differ between compilations.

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


@functools.cache
def _blas() -> list[Any]:
    import scipy.linalg.cython_blas  # noqa: F401  (the library behind Numba's np.dot)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Its idle threads would spin, and slow torch's down many times over.

    The limit of OpenBLAS holds for the process, but that of MKL for the calling thread alone.
    """
    counts = [(library, library.get_num_threads()) for library in _blas()]
    limited = [(library, count) for library, count in counts if (count or 1) > 1]
    for library, _ in limited:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in limited:
            library.set_num_threads(count)
