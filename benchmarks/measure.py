"""The measures that the benchmarks share."""

import contextlib
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import psutil
import torch

from torchmmc.analysis.estimates import estimate


def least_ess(series: Mapping[str, Any]) -> float:
    """The least ESS over S, m₁, m₂, m₄, |m₁| and their squared deviations from the mean.

    The squares deny antithetic chains any gain, and |m₁| denies it to the mirror move.
    """
    plain = [series[name] for name in ("action", "m1", "m2", "m4", "abs_m1")]
    squares = [(values - values.mean()) ** 2 for values in plain]
    return min(estimate([values], *values.shape)["ess"] or 0.0 for values in plain + squares)


def seconds_each(functions: list[Callable[[], object]], device: torch.device) -> list[float]:
    """The best of several rounds. The functions take turns, so that they share any slow spell."""
    best = [float("inf")] * len(functions)
    for _ in range(7):
        for index, function in enumerate(functions):
            begun, calls = time.perf_counter(), 0
            while time.perf_counter() - begun < 0.1:
                function()
                if device.type == "cuda":
                    torch.cuda.synchronize(device)
                calls += 1
            best[index] = min(best[index], (time.perf_counter() - begun) / calls)
    return best


def command(*arguments: str) -> tuple[float, float]:
    """Run the command line, and return its seconds and its peak resident memory in MB.

    The memory is polled, because the system's own figure starts from this process's peak.
    """
    begun, peak, quiet = time.perf_counter(), 0, subprocess.DEVNULL
    job = psutil.Popen([sys.executable, "-m", "torchmmc", *arguments], stdout=quiet, stderr=quiet)
    while job.poll() is None:
        time.sleep(0.05)
        with contextlib.suppress(psutil.NoSuchProcess):
            peak = max(peak, job.memory_info().rss)
    if job.returncode:
        raise SystemExit(f"failed: python -m torchmmc {' '.join(arguments)}")
    return time.perf_counter() - begun, peak / 1e6
