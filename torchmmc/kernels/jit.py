"""Numba, as the compiled kernels use it: on one thread, and cached on disk after the first use."""

import functools
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numba
from numba.core import event
from threadpoolctl import ThreadpoolController

log = logging.getLogger("torchmmc")

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "nogil": True,
}


class _Notice(event.Listener):
    given = False

    def on_start(self, compiling: event.Event) -> None:
        if not self.given and compiling.data["dispatcher"].__module__.startswith("torchmmc"):
            self.given = True
            log.info("compiling CPU kernels: up to half a minute, on first use only")

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # there is no folder to write the cache to
        return numba.njit(**_OPTIONS)(function)


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg.cython_blas  # noqa: F401  (the library behind Numba's np.dot)

    return ThreadpoolController().select(internal_api="openblas")


def one_blas_thread() -> AbstractContextManager[Any]:
    """Its idle threads would spin, and slow torch's down many times over."""
    limiter: AbstractContextManager[Any] = _blas().limit(limits=1)
    return limiter
