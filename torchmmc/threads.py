"""A batch of chains shared out among threads, for work that torch would do one chain at a time.

The threads sleep when idle, so they cost nothing on a busy machine.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

import torch

Result = TypeVar("Result")

_LEAST_SECONDS = 1e-3  # of work for each thread, or waking it costs more than it saves

_threads = ContextVar("threads", default=1)


@contextlib.contextmanager
def using_threads(count: int, shared: int = 1) -> Iterator[None]:
    """So many for torch, and so many for `shared_out`."""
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
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, "torchmmc")


def shared_out(work: Callable[[slice], Result], chains: int, seconds_each: float) -> list[Result]:
    """`work` on consecutive slices of the chains. `seconds_each` is an estimate, never a timing."""
    threads = _threads.get()
    parts = min(threads, chains, int(chains * seconds_each / _LEAST_SECONDS))
    if parts < 2:
        return [work(slice(0, chains))]
    first, *rest = (slice(k * chains // parts, (k + 1) * chains // parts) for k in range(parts))
    others = [_pool(os.getpid(), threads - 1).submit(work, part) for part in rest]
    return [work(first), *(other.result() for other in others)]
