"""A batch of chains shared out among threads, for work that torch would do one chain at a time.

The threads sleep when idle, so they cost nothing on a busy machine.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import TypeVar

import torch

Result = TypeVar("Result")

_LEAST_SECONDS = 3e-4  # of work for each thread, or waking it costs more than it saves
_MOST_THREADS = 512  # they are started only as needed
LARGEST_THREADED_LU = 128  # see `targets/factorisations.py`

_threads = ContextVar("threads", default=1)


@contextlib.contextmanager
def _sharing(threads: int) -> Iterator[None]:
    token = _threads.set(threads)
    try:
        yield
    finally:
        _threads.reset(token)


@contextlib.contextmanager
def using_threads(count: int, shared: int = 1) -> Iterator[None]:
    """A context with so many threads for torch, and so many for `shared_out`."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        with _sharing(shared):
            yield
    finally:
        torch.set_num_threads(before)


def sharing_out(wanted: bool) -> contextlib.AbstractContextManager[None]:
    """Take torch's threads for `shared_out`. Both cannot have them: torch's spin when idle."""
    count = torch.get_num_threads()
    return using_threads(1, max(count, _threads.get())) if wanted else using_threads(count)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The pool of threads. Each process has its own, since threads do not survive a fork.

    LAPACK's number of threads is set for each thread apart, and its rounding depends on it.
    """
    return ThreadPoolExecutor(_MOST_THREADS, "torchmmc", torch.set_num_threads, (1,))


def slices(count: int, seconds_each: float) -> list[slice]:
    """So many items, cut up for the threads. `seconds_each` is an estimate, never a timing."""
    parts = max(min(_threads.get(), count, int(count * seconds_each / _LEAST_SECONDS)), 1)
    return [slice(k * count // parts, (k + 1) * count // parts) for k in range(parts)]


def side_by_side(
    tasks: Sequence[Callable[[], Result]], meanwhile: Callable[[], None] | None = None
) -> list[Result]:
    """Do each task on a thread of its own.

    With `meanwhile`, this thread does that on the threads that are left, and no task.
    """
    if len(tasks) == 1 and not meanwhile:
        return [tasks[0]()]
    threads = _threads.get()
    kept = 0 if meanwhile and threads > 1 else 1
    others = [_pool(os.getpid()).submit(task) for task in tasks[kept:]]
    try:
        if meanwhile:
            with _sharing(max(threads - len(others), 1)):
                meanwhile()
        return [*(task() for task in tasks[:kept]), *(other.result() for other in others)]
    finally:
        wait(others)


def shared_out(work: Callable[[slice], Result], chains: int, seconds_each: float) -> list[Result]:
    """Do `work` on `slices` of the chains."""
    return side_by_side([functools.partial(work, part) for part in slices(chains, seconds_each)])
