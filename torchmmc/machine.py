"""The machine a job runs on: its device, threads and memory."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from torchmmc.errors import InputError

CPU = torch.device("cpu")
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def choose_device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"run.device={name} is unknown; use auto, cpu, cuda or cuda:1") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"run.device={name}, but torch finds {torch.cuda.device_count()} CUDA devices here; "
            "use run.device=cpu or run.device=auto"
        )
    try:
        torch.ones(1, dtype=torch.complex128, device=device).real.item()
    except (RuntimeError, TypeError, AssertionError, ImportError):
        raise InputError(
            f"run.device={name} is absent or has no double precision; use run.device=cpu"
        ) from None
    return device


@contextlib.contextmanager
def using_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    limits = [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(Path(path).read_text()))
    return int(min(limits))


def require_memory(needed: float, device: torch.device, fix: str) -> None:
    """Refuse, before anything is allocated, a job that cannot fit."""
    available = available_bytes(device)
    if needed > available:
        raise InputError(
            f"this job needs about {needed / 1e9:,.1f} GB of memory and {device} has "
            f"{available / 1e9:,.1f} GB free; {fix}"
        )
