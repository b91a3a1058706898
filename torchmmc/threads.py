"""A batch of chains shared out among threads, for work that torch would do one chain at a time.

The threads sleep when idle, so they cost nothing on a busy machine.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import TypeVar

import torch

Result = TypeVar("Result")

_LEAST_SECONDS = 3e-4  # of work for each thread, or waking it costs more than it saves
LARGEST_THREADED_LU = 128  # see `targets/factorisations.py`

_threads = ContextVar("threads", default=1)


@contextlib.contextmanager
def using_threads(count: int, shared: int = 1) -> Iterator[None]:
    """A context with so many threads for torch, and so many for `shared_out`."""
    before, token = torch.get_num_threads(), _threads.set(shared)
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _threads.reset(token)


def sharing_out(wanted: bool) -> contextlib.AbstractContextManager[None]:
    """Take torch's threads for `shared_out`. Both cannot have them: torch's spin when idle."""
    count = torch.get_num_threads()
    return using_threads(1, shared=count) if wanted else using_threads(count)


@functools.cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """The pool of threads. Each process has its own, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "torchmmc")


def shared_out(
    work: Callable[[slice], Result],
    chains: int,
    seconds_each: float,
    meanwhile: Callable[[], None] | None = None,
) -> list[Result]:
    """Do `work` on slices of the chains. `seconds_each` is an estimate, never a timing.

    With `meanwhile`, this thread does that, and leaves all the work to the others.
    """
    threads = _threads.get()
    parts = max(min(threads, chains, int(chains * seconds_each / _LEAST_SECONDS)), 1)
    slices = [slice(k * chains // parts, (k + 1) * chains // parts) for k in range(parts)]
    kept = 0 if meanwhile and threads > 1 else 1
    others = [_pool(os.getpid(), threads).submit(work, part) for part in slices[kept:]]
    try:
        if meanwhile:
            meanwhile()
        return [*map(work, slices[:kept]), *(other.result() for other in others)]
    finally:
        wait(others)
