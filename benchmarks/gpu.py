"""A GPU against the same machine's CPU, and against BlackJAX on that card, in a few minutes.

`python -m benchmarks.gpu --dry` puts the CPU in the GPU's place, with tiny jobs.
"""

import argparse
import logging
import math
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import torch

import torchmmc
from benchmarks import mechanics, peer, user_actions
from benchmarks.measure import NAMES, Series, largest_pull, least_ess
from torchmmc.analysis.tables import table
from torchmmc.errors import InputError
from torchmmc.machine import CPU, hardware, named_device
from torchmmc.runs.job import Job
from torchmmc.runs.sizing import size_of
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.targets import make_target
from torchmmc.targets.devices import gpu_pays

_SECONDS = 330  # after which nothing further is begun, so that the whole stays under eight minutes
_WARMUP, _DRAWS, _PEER_DRAWS = 100, 500, 80


@dataclass(frozen=True)
class Work:
    """`theirs` runs the peer, given the steps of warm-up, the draws, a platform and the chains."""

    name: str
    action: torchmmc.Action
    sampler: str
    theirs: Callable[..., tuple[Series, float]]
    names: Sequence[str] = NAMES
    batches: Sequence[int] = (64, 1024)  # the peer's chains


def _static(name: str, action: torchmmc.Action, formula: Any, sampler: str = "hmc_c") -> Work:
    start = np.zeros(make_target(action, CPU).space.shape)
    return Work(name, action, sampler, partial(peer.nuts, formula, start, traceless=False))


def works(dry: bool) -> list[Work]:
    large, small, count, sites = (3, 2, 2, 2) if dry else (100, 8, 10, 8)
    dirac = torchmmc.Dirac10(large, -2), peer.dirac10(large, -2)
    yang_mills = user_actions.YangMills(small, count), peer.yang_mills(small, count)
    in_time = partial(peer.bfss, 2 if dry else 4, 9, sites)
    found = [
        replace(_static(f"dirac10, N = {large}", *dirac), batches=(8, 128)),
        Work(
            f"bfss, {sites} sites",
            torchmmc.Bfss(2 if dry else 4, 9, sites),
            "hmc_c",
            in_time,
            mechanics.NAMES,
        ),
        _static(f"{count} Yang–Mills matrices, N = {small}", *yang_mills),
        _static("a source, N = 24", user_actions.Source(24), peer.source(24)),
        _static("Born–Infeld, N = 10", user_actions.BornInfeld(10), peer.born_infeld(10)),
        replace(_static(f"dirac10, N = {large}, eigen", *dirac, "eigen"), batches=(8, 128)),
    ]
    return [replace(work, batches=[4]) for work in found[:2]] if dry else found


def _ours(work: Work, device: torch.device, steps: int) -> tuple[float, int, Series]:
    """The rate, the chains and the series of a run with as many chains as it chooses."""
    job: dict[str, Any] = {"warmup": _WARMUP, "steps": steps, "device": device, "seed": 1}
    with tempfile.TemporaryDirectory() as folder:
        run = torchmmc.sample(work.action, work.sampler, progress=False, folder=folder, **job)
        series = {name: run.samples[name] for name in work.names}
    rate = least_ess(series, work.names) / run.summary["seconds"]["sampling"]
    return rate, run.config["run"]["chains"], series


def _row(work: Work, device: torch.device, deadline: float, dry: bool) -> tuple[list[str], float]:
    """Its cells, and how many errors the card's means are from the CPU's."""
    if time.monotonic() > deadline:
        return [work.name, *"-" * 9], math.nan
    steps = _DRAWS // (3 if dry else 1)
    (cpu, _, expected), (ours, chains, series) = (_ours(work, own, steps) for own in (CPU, device))
    peers = [(0.0, 0)]
    for count in (count for count in work.batches if time.monotonic() < deadline):
        found, seconds = work.theirs(_WARMUP, _PEER_DRAWS, device.type, chains=count)
        peers.append((least_ess(found, work.names) / seconds, count))
    theirs, their_chains = max(peers)[0] or math.nan, max(peers)[1]
    apart = largest_pull(series, expected, work.names)
    job = Job(work.action, SamplerSettings(work.sampler), RunSettings())
    auto = "GPU" if gpu_pays(job.target_of_chains(), partial(size_of, job)) else "CPU"
    figures = cpu, ours, chains, ours / cpu, theirs, their_chains, ours / theirs, apart
    return [
        work.name,
        *(f"{float(f'{x:.3g}'):g}" if x and math.isfinite(x) else "-" for x in figures),
        auto,
    ], apart


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu")
    parser.add_argument("--dry", action="store_true", help="on the CPU, with tiny jobs")
    dry, deadline = parser.parse_args().dry, time.monotonic() + _SECONDS
    try:
        device = named_device("cpu" if dry else "cuda")
        jax.devices(device.type)
    except (InputError, RuntimeError) as error:
        raise SystemExit(f"torch and JAX must both find a GPU: {error}") from error
    print(f"{hardware(device)} against {hardware(CPU)}, in effective samples a second", flush=True)
    logging.getLogger("torchmmc").setLevel(logging.ERROR)  # the runs are short on purpose
    rows = [_row(work, device, deadline, dry) for work in works(dry)]
    header = ["work", "CPU", "GPU", "chains", "GPU/CPU", "BlackJAX", "chains", "GPU/BlackJAX"]
    print(table([*header, "errors from the CPU", "auto takes"], [cells for cells, _ in rows]))
    if any(apart > 4 for _, apart in rows):
        raise SystemExit("the means on the two devices differ by more than four standard errors")


if __name__ == "__main__":
    main()
