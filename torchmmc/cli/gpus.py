"""Spreading the parallel jobs of a sweep over the visible GPUs."""

import contextlib
import itertools
import os
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

from torchmmc.storage.locks import try_lock

_JOBS_EACH = 2  # one job's Python then overlaps with the other's kernels


def _gpus() -> int:
    """How many GPUs are visible. A build without CUDA is spared the slow import of torch."""
    if "torch" not in sys.modules and version("torch").endswith("+cpu"):
        return 0
    import torch

    return torch.cuda.device_count()


def default_jobs(arguments: list[str]) -> list[str]:
    """The override that keeps joblib from putting a job for every core on each GPU.

    Under `auto` most jobs stay on the CPU, and so a sweep keeps all its cores.
    """
    given = dict(argument.lstrip("+").partition("=")[::2] for argument in arguments)
    device = given.get("run.device", "auto")
    if "hydra.launcher.n_jobs" in given or not device.startswith("cuda") or not (count := _gpus()):
        return []
    count = 1 if device.startswith("cuda:") and "," not in device else count
    return [f"hydra.launcher.n_jobs={min(_JOBS_EACH * count, os.cpu_count() or 1)}"]


@contextlib.contextmanager
def least_busy_gpu(sweep: Path, device: str) -> Iterator[None]:
    """Choose a GPU for this job.

    Each job holds the sweep's first free slot, and the slots take the GPUs in turn.
    """
    if device not in ("auto", "cuda") or (count := _gpus()) < 2:
        yield
        return
    import torch

    for slot in itertools.count():
        if lock := try_lock(sweep / f".gpu-slot-{slot}"):
            break
    try:
        torch.cuda.set_device(slot % count)
        yield
    finally:
        assert lock
        lock.release()
