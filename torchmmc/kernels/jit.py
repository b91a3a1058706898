"""Numba, as the compiled kernels use it: on one thread, and cached on disk after the first use."""

import functools
import logging
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from threadpoolctl import ThreadpoolController

log = logging.getLogger("torchmmc")

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}

Function = Callable[..., Any]


class _Notice(event.Listener):
    given = False

    def on_start(self, compiling: event.Event) -> None:
        if not self.given and compiling.data["dispatcher"].__module__.startswith("torchmmc"):
            self.given = True
            log.info("compiling CPU kernels: up to a minute, on first use only")

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


@functools.cache
def _edition() -> str:
    """Numba notices only a change to a function's own file, but kernels call each other."""
    sources = sorted([*Path(__file__).parent.glob("jit*.py"), Path(__file__).with_name("lanes.py")])
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def jit(
    function: Function | None = None, inline: bool = False, allocates: bool = False
) -> Function:
    """A decorator. It allows no reordering of sums, which would differ between compilations.

    Unless a function `allocates` arrays, it does not count references to them, which costs much.
    """
    if function is None:
        return functools.partial(jit, inline=inline, allocates=allocates)
    options: dict[str, Any] = _OPTIONS | {"forceinline": inline, "_nrt": allocates}
    function.__qualname__ += "_" + _edition()  # it names the file in the cache
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no folder to write the cache to
        return numba.njit(**options)(function)


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg.cython_blas  # noqa: F401  (the library behind Numba's np.dot)

    return ThreadpoolController().select(internal_api="openblas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Its idle threads would spin, and slow torch's down many times over."""
    limiter: AbstractContextManager[Any] = _blas().limit(limits=1)
    return limiter
