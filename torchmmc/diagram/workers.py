"""The points of one round of a diagram, each in a process of its own.

A point spends most of its time in Python, so threads would not help it. Each has its own stream of
random numbers, and so the number of processes changes no draw.
"""

import ctypes
import multiprocessing
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any, cast

import torch

from torchmmc.diagram.points import Couplings, Request, run_here
from torchmmc.errors import InputError
from torchmmc.machine import CPU, available_bytes, finds_cuda
from torchmmc.runs.job import Job
from torchmmc.runs.sizing import size_of
from torchmmc.targets.devices import gpu_pays

Point = Callable[[], Exception | None]  # it returns what the run has raised

_BYTES_EACH, _SEARCHED_CHAINS = 5e8, 600  # what a process adds, and the chains of a large audit
_SET_DEATH_SIGNAL = 1  # an option of Linux's prctl


def processes_for(job: Job) -> int:
    """How many points like this one may run at once: one for each core, if they run on the CPU.

    Only Linux can safely fork, which takes a user's functions along as they are.
    """
    target, device = job.target_of_chains(), job.run.device
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 1
    if device != "cpu" and (
        device != "auto" or (finds_cuda() and gpu_pays(target, partial(size_of, job)))
    ):
        return 1
    each = _BYTES_EACH + _SEARCHED_CHAINS * target.parent.space.bytes_each
    return max(min(job.run.threads or torch.get_num_threads(), int(available_bytes(CPU) / each)), 1)


def _in_child(point: Point, answers: Connection) -> None:
    """Run a point on one thread. If the diagram dies, the point is asked to save and stop."""
    ctypes.CDLL(None).prctl(_SET_DEATH_SIGNAL, signal.SIGTERM)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes it on
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    torch.set_num_threads(1)
    try:
        failure = point()
        answers.send((failure and RuntimeError(str(failure)), None))
    except InputError as error:
        answers.send((None, error))


def side_by_side(points: Sequence[Point], processes: int) -> Iterator[Exception | None]:
    """The result of each point, in their order. An `InputError` that one raises is raised here."""
    context, waiting = multiprocessing.get_context("fork"), list(enumerate(points))[::-1]
    running: dict[Any, tuple[int, Any]] = {}
    results: dict[int, Exception | None] = {}
    try:
        for number in range(len(points)):
            while number not in results:
                while waiting and len(running) < processes:
                    (own, point), (answers, sender) = waiting.pop(), context.Pipe(duplex=False)
                    child = context.Process(target=_in_child, args=(point, sender))
                    child.start()
                    sender.close()
                    running[answers] = own, child
                for ready in wait(list(running)):
                    own, child = running.pop(ready)
                    results[own] = _answer(ready, child)
            yield results[number]
    finally:
        for _, child in running.values():
            child.terminate()
        for _, child in running.values():
            child.join()


def _answer(answers: Any, child: Any) -> Exception | None:
    try:
        failure, raised = answers.recv()
    except EOFError:
        child.join()
        return ChildProcessError(f"its process ended with the exit code {child.exitcode}")
    finally:
        answers.close()
    child.join()
    if raised:
        raise raised
    return cast(Exception | None, failure)


class Workers:
    """It runs the rounds of a diagram on this machine."""

    def __init__(self) -> None:
        self._size, self._processes = 0, 1

    def run(
        self, requests: list[Request], job: Callable[[Couplings], Job]
    ) -> Iterator[Exception | None]:
        """Sample these points, and give what each has raised."""

        def alone(couplings: Couplings) -> Job:
            own = job(couplings)
            return replace(own, run=replace(own.run, threads=1, device="cpu"))

        example = job(requests[0].couplings)
        if self._size != example.action.N:  # the first point loads the kernels for all the others
            yield run_here(requests[0], job)
            self._size, self._processes, requests = (
                example.action.N,
                processes_for(example),
                requests[1:],
            )
        if len(requests) > 1 and self._processes > 1:
            points = [partial(run_here, request, alone) for request in requests]
            yield from side_by_side(points, self._processes)
        else:
            yield from (run_here(request, job) for request in requests)
