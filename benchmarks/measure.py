"""The measures that the benchmarks share."""

import contextlib
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import psutil
import torch

import torchmmc
from torchmmc.analysis.estimates import estimate
from torchmmc.analysis.tables import table

NAMES = ("action", "m1", "m2", "m4", "abs_m1")

Series = Mapping[str, Any]


def least_ess(series: Series, names: Sequence[str] = NAMES) -> float:
    """The least ESS over these observables and their squared deviations from the mean.

    The squares deny antithetic chains any gain, and |m₁| denies it to the mirror move. What the
    model holds at zero, as it does the trace of a traceless matrix, does not count.
    """
    plain = [series[name] for name in names if np.abs(series[name]).max() > 1e-12]
    squares = [(values - values.mean()) ** 2 for values in plain]
    return min(estimate([values], *values.shape)["ess"] or 0.0 for values in plain + squares)


def largest_pull(ours: Series, theirs: Series, names: Sequence[str]) -> float:
    """The largest difference of two means, in standard errors. m₁ has the sign of its vacuum."""
    pulls = []
    for name in set(names) - {"m1"}:
        a, b = (estimate([series[name]], *series[name].shape) for series in (ours, theirs))
        if a["mean"] and b["mean"] and a["error"] and b["error"]:
            pulls.append(abs(a["mean"] - b["mean"]) / math.hypot(a["error"], b["error"]))
    return max(pulls)


class Comparison:
    """A table of effective samples per second of sampling, with storage and TensorBoard on."""

    def __init__(self, peer: str, names: Sequence[str]) -> None:
        self.peer, self.names, self.worst = peer, names, 0.0
        self.rows: list[list[str]] = []
        self.ratios: list[float] = []

    def add(
        self,
        work: str,
        peer_result: tuple[Series, float],
        action: torchmmc.Action,
        best_chains: int,
        **keys: Any,
    ) -> None:
        """A default run, and a shorter one with more chains."""
        theirs, seconds = peer_result
        their_rate, rates, pulls = least_ess(theirs, self.names) / seconds, [], []
        for batch in ({}, {"chains": best_chains, "warmup": 150, "steps": 300}):
            with tempfile.TemporaryDirectory() as folder:
                job: dict[str, Any] = batch | keys
                ours = torchmmc.sample(action, seed=1, folder=folder, progress=False, **job)
                seconds = ours.summary["seconds"]["sampling"]
                rates.append(least_ess(ours.samples, self.names) / seconds)
                pulls.append(largest_pull(ours.samples, theirs, self.names))
        self.worst = max(self.worst, *pulls)
        self.ratios.append(rates[0] / their_rate)
        figures = (their_rate, rates[0], rates[0] / their_rate, rates[1] / their_rate, max(pulls))
        row = [work, ours.config["sampler"]["name"], *(f"{x:.1f}" for x in figures)]
        self.rows.append([*row[:-1], str(best_chains), row[-1]])

    def show(self) -> None:
        header = ["work", "sampler", f"{self.peer} ESS/s", "default ESS/s", "ratio"]
        print(table([*header, "best ratio", "at chains", "errors apart"], self.rows), flush=True)
        if self.worst > 4:
            raise SystemExit("the means of the samplers differ by more than four standard errors")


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
