"""The machine a job runs on: its device, threads and memory."""

import contextlib
import logging
import platform
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from torchmmc.errors import InputError, first_line

log = logging.getLogger("torchmmc")

CPU = torch.device("cpu")
_CGROUP_ROOT, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cuda() -> tuple[bool, str]:
    """Whether torch finds CUDA, and its complaint in brackets if it has one."""
    with warnings.catch_warnings(record=True) as caught:  # that is where torch gives its reason
        warnings.simplefilter("always")
        available = torch.cuda.is_available()
    return available, "".join(f" ({first_line(warning.message)})" for warning in caught[:1])


def finds_cuda() -> bool:
    available, reason = _cuda()
    if reason and not available:
        log.warning("CUDA cannot be used, so the run takes the CPU%s", reason)
    return available


def named_device(name: str) -> torch.device:
    """The device of this name, checked to work."""
    reason = _cuda()[1] if name.startswith("cuda") else ""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise InputError(f"run.device={name} is unknown; use auto, cpu, cuda or cuda:1") from None
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        reason = reason or ("" if torch.version.cuda else " (this torch is built without CUDA)")
        raise InputError(
            f"run.device={name}, but torch finds {torch.cuda.device_count()} CUDA devices here"
            f"{reason}; use run.device=cpu or run.device=auto"
        )
    try:
        probe = torch.ones(1, dtype=torch.complex128, device=device)
        (probe * probe).real.item()
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        raise InputError(
            f"run.device={name} cannot be used: {first_line(error)}; use run.device=cpu, or see "
            "docs/campaigns.md on installing torch for a GPU"
        ) from error
    return probe.device


def hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return str(torch.cuda.get_device_name(device))
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return f"{platform.machine()} {found[1]}"
    return platform.machine()


@contextlib.contextmanager
def plain_torch() -> Iterator[None]:
    """A context without autograd's graphs, but for those that a force asks for."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def out_of_memory(error: BaseException) -> bool:
    words = "out of memory|can't allocate memory|ALLOC_FAILED"
    return isinstance(error, MemoryError) or bool(
        isinstance(error, RuntimeError) and re.search(words, str(error))
    )


def available_bytes(device: torch.device) -> int:
    if device.type == "cuda":  # torch's cache is free for torch
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return int(min([psutil.virtual_memory().available, *_cgroup_room()]))


def _cgroup_room() -> Iterator[int]:
    """What each cgroup from this process's up to the root has left. SLURM's limit is in between."""
    groups = [("", ""), ("memory", "")]
    with contextlib.suppress(OSError):
        groups += re.findall(r"^\d+:(|[^:]*\bmemory\b[^:]*):/(.*)$", _OWN_CGROUPS.read_text(), re.M)
    for controller, own in groups:
        limit = "memory.limit_in_bytes" if controller else "memory.max"
        for part in (Path(own), *Path(own).parents):
            folder = _CGROUP_ROOT / controller / part
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int((folder / limit).read_text()) - _anonymous_bytes(folder)


def _anonymous_bytes(cgroup: Path) -> int:
    """The memory of a cgroup that cannot give way, as its cache can."""
    with contextlib.suppress(OSError):
        if found := re.search(
            r"^(?:anon|total_rss) (\d+)", (cgroup / "memory.stat").read_text(), re.M
        ):
            return int(found[1])
    return 0


def require_memory(needed: float, device: torch.device, fix: str) -> None:
    """Refuse, before anything is allocated, a job that cannot fit."""
    available = available_bytes(device)
    if needed > available:
        raise InputError(
            f"this job needs about {needed / 1e9:,.1f} GB of memory and {device} has "
            f"{available / 1e9:,.1f} GB free; {fix}"
        )
