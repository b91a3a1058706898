"""joblib's workers, set up so that a sweep stops cleanly and outlives a killed job.

Left alone, joblib kills every worker when one dies or when Ctrl-C is pressed, and leaves them all
running after SIGTERM. So here a worker ignores signals, and runs each job in a child process. It
holds one end of a pipe, the lifeline. When the other end closes, because the sweep was signalled
or died, the worker asks its job to save, and starts no further one.
"""

import contextlib
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.connection import Connection, wait
from types import FrameType

_STOPS = (signal.SIGINT, signal.SIGTERM)
_PRELOADED = ("torchmmc.cli.build", "torchmmc.runs.loop")

_lifeline: Connection | None = None  # set in workers only


@contextlib.contextmanager
def supervised() -> Iterator[None]:
    """A context around the whole sweep, in the process that launches it."""
    if sys.platform != "linux" or not find_spec("joblib"):  # elsewhere a fork is not safe
        yield
        return
    from joblib.parallel import LokyBackend, register_parallel_backend

    reader, writer = multiprocessing.Pipe(duplex=False)
    received: list[int] = []

    def stop(number: int, frame: FrameType | None) -> None:
        again = number == signal.SIGINT and number in received
        received.append(number)
        writer.close()
        if again or not multiprocessing.active_children():
            raise SystemExit

    backend = partial(LokyBackend, initializer=_start_worker, initargs=(reader,))
    register_parallel_backend("loky", backend)
    heeded = [number for number in _STOPS if signal.getsignal(number) is not signal.SIG_IGN]
    handlers = {number: signal.signal(number, stop) for number in heeded}
    try:
        yield
    finally:
        register_parallel_backend("loky", LokyBackend)
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            raise SystemExit(128 + received[0])


def _start_worker(lifeline: Connection) -> None:
    global _lifeline
    _lifeline = lifeline
    for number in _STOPS:
        signal.signal(number, signal.SIG_IGN)


def run_apart(job: Callable[[], None]) -> None:
    """Run the job, in a process of its own if this is a worker, and pass on what it raises.

    Raises:
        ChildProcessError: if that process was killed or crashed.
    """
    if _lifeline is None:
        return job()
    if _lifeline.poll():
        return None
    for module in _PRELOADED:  # once for all the jobs of this worker
        import_module(module)
    import_module("torchmmc.backends.kernels.random").stream(0, 0, 0)  # Numba loads at first use
    errors, sender = multiprocessing.Pipe(duplex=False)
    child = multiprocessing.get_context("fork").Process(target=_child, args=(job, sender))
    child.start()
    sender.close()
    wait([errors, _lifeline])
    while not errors.poll():  # repeated, since a child ignores signals in its first moments
        child.terminate()
        errors.poll(1)
    try:
        raise errors.recv()
    except EOFError:
        pass
    finally:
        child.join()
    # A signal to the whole group may end the job just before the lifeline closes.
    if (code := child.exitcode) and not _lifeline.poll(1):
        cause = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"
        hint = ", as when memory runs out" if code == -signal.SIGKILL else ""
        raise ChildProcessError(f"its process ended with {cause}{hint}")
    return None


def _child(job: Callable[[], None], errors: Connection) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        job()
    except Exception as error:
        errors.send(error)
