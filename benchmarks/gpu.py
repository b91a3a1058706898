"""A GPU against the same machine's CPU, and against BlackJAX on that card, in a few minutes.

`python -m benchmarks.gpu --dry` puts the CPU in the GPU's place, with tiny jobs.
"""

import argparse
import logging
import math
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
_LEAST_STEPS = 80  # of warm-up, and of sampling
_LEAST_DRAWS = 1280  # of all chains together; errors from fewer are too rough to judge the means


@dataclass(frozen=True)
class Work:
    """`theirs` runs the peer, given the steps of warm-up, the draws, a platform and the chains."""

    name: str
    action: torchmmc.Action
    sampler: str
    theirs: Callable[..., tuple[Series, float]]
    names: Sequence[str] = NAMES
    batches: Sequence[int] = (8, 256)


def _static(name: str, action: torchmmc.Action, formula: Any, sampler: str = "hmc_c") -> Work:
    start = np.zeros(make_target(action, CPU).space.shape)
    return Work(name, action, sampler, partial(peer.nuts, formula, start, traceless=False))


def works(dry: bool) -> list[Work]:
    large, small, count, sites = (3, 2, 2, 2) if dry else (100, 8, 10, 8)
    dirac = torchmmc.Dirac10(large, -2), peer.dirac10(large, -2)
    yang_mills = user_actions.YangMills(small, count), peer.yang_mills(small, count)
    in_time = partial(peer.bfss, 2 if dry else 4, 9, sites)
    found = [
        replace(
            _static(f"dirac10, N = {large}", *dirac), batches=(8, 32)
        ),  # eigh takes them in turn
        Work(
            f"bfss, {sites} sites",
            torchmmc.Bfss(2 if dry else 4, 9, sites),
            "hmc_c",
            in_time,
            mechanics.NAMES,
        ),
        _static(f"{count} Yang–Mills matrices, N = {small}", *yang_mills),
        _static(f"dirac10, N = {large}, eigen", *dirac, "eigen"),
    ]
    return [replace(work, batches=[4]) for work in found[:2]] if dry else found


def _steps(chains: int) -> int:
    return max(_LEAST_DRAWS // chains, _LEAST_STEPS)


def _ours(work: Work, device: torch.device, chains: int, steps: int) -> tuple[Series, float]:
    job: dict[str, Any] = {"chains": chains, "warmup": steps, "steps": steps, "device": device}
    run = torchmmc.sample(
        work.action, work.sampler, seed=1, search=False, progress=False, init="random", **job
    )
    return run.samples, run.summary["seconds"]["sampling"]


def _row(work: Work, device: torch.device, deadline: float) -> tuple[list[str], float]:
    """Its cells, and how many errors the card's means are from the CPU's."""

    def best(
        sample: Callable[[int], tuple[Series, float]], sizes: Sequence[int]
    ) -> tuple[float, int, Series]:
        found: list[tuple[float, int, Series]] = [(math.nan, 0, {})]
        for chains in (size for size in sizes if time.monotonic() < deadline):
            series, seconds = sample(chains)
            found.append((least_ess(series, work.names) / seconds, chains, series))
        return max(found[1:] or found, key=lambda each: each[0])

    cpu, _, expected = best(partial(_ours, work, CPU, steps=4 * _steps(min(work.batches))), [8])
    ours, chains, series = best(lambda k: _ours(work, device, k, _steps(k)), work.batches)
    theirs, their_chains, _ = best(
        lambda k: work.theirs(_LEAST_STEPS, _LEAST_STEPS, device.type, chains=k), work.batches
    )
    apart = largest_pull(series, expected, work.names) if series else math.nan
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
    rows = [_row(work, device, deadline) for work in works(dry)]
    header = ["work", "CPU", "GPU", "chains", "GPU/CPU", "BlackJAX", "chains", "GPU/BlackJAX"]
    print(table([*header, "errors from the CPU", "auto takes"], [cells for cells, _ in rows]))
    if any(apart > 4 for _, apart in rows):
        raise SystemExit("the means on the two devices differ by more than four standard errors")


if __name__ == "__main__":
    main()
