"""Effective samples per second of sampling: BlackJAX and torchmmc in turn on the same models."""

import math
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import torchmmc
from benchmarks import peer
from benchmarks.measure import least_ess
from torchmmc.analysis.estimates import estimate
from torchmmc.analysis.tables import table
from torchmmc.machine import CPU
from torchmmc.targets import make_target

_PEER_WARMUP = 200


@dataclass(frozen=True)
class Work:
    name: str
    action: torchmmc.Action
    peer_action: Any
    peer_start: Any  # in the vacuum, which NUTS cannot be relied on to find
    peer_draws: int
    runs: dict[str, tuple[int, int]]  # sampler: (chains, steps); all else is default


def works() -> list[Work]:
    return [
        Work(
            "dirac10 N=100 g=-2",
            torchmmc.Dirac10(100, -2),
            peer.dirac10(100, -2),
            np.zeros((100, 100)),
            400,
            {"hmc_c": (16, 300), "eigen": (256, 300)},
        ),
        Work(
            "fuzzy_sphere N=49",
            torchmmc.FuzzySphere(49, -1.2, 0.04),
            peer.fuzzy_sphere(49, -1.2, 0.04),
            math.sqrt(1.2 / (2 * 0.04)) * np.eye(49),
            600,
            {"hmc_c": (32, 400)},
        ),
        Work(
            "dirac (2,0) N=32 g=-2",
            torchmmc.Dirac(32, 2, 0, -2),
            peer.dirac20(32, -2),
            np.zeros((2, 32, 32)),
            1000,
            {"hmc_c": (64, 300)},
        ),
    ]


def largest_pull(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> float:
    """The largest difference of two means, in standard errors."""
    pulls = []
    for name in ("action", "abs_m1", "m2", "m4"):
        a, b = (estimate([series[name]], *series[name].shape) for series in (ours, theirs))
        assert a["mean"] and b["mean"] and a["error"] and b["error"]
        pulls.append(abs(a["mean"] - b["mean"]) / math.hypot(a["error"], b["error"]))
    return max(pulls)


def run(device: torch.device) -> None:
    rows, pulls = [], []
    for work in works():
        phi = make_target(work.action, CPU).probes()
        np.testing.assert_allclose(
            work.peer_action(phi[1].numpy()), work.action(phi)[1], rtol=1e-12
        )
        theirs, seconds = peer.nuts(
            work.peer_action, work.peer_start, _PEER_WARMUP, work.peer_draws, device.type
        )
        their_rate = least_ess(theirs) / seconds
        for sampler, (chains, steps) in work.runs.items():
            with tempfile.TemporaryDirectory() as folder:  # storage and TensorBoard are on
                ours = torchmmc.sample(
                    work.action,
                    sampler,
                    chains=chains,
                    steps=steps,
                    seed=1,
                    device=device,
                    folder=folder,
                )
                rate = least_ess(ours.samples) / ours.summary["seconds"]["sampling"]
                pulls.append(largest_pull(ours.samples, theirs))
            figures = (f"{x:.1f}" for x in (their_rate, rate, rate / their_rate, pulls[-1]))
            rows.append([work.name, sampler, str(chains), *figures])
    header = [
        "work",
        "sampler",
        "chains",
        "BlackJAX ESS/s",
        "torchmmc ESS/s",
        "ratio",
        "largest pull",
    ]
    print(table(header, rows), flush=True)
    if max(pulls) > 4:
        raise SystemExit("the means of the two samplers differ by more than four standard errors")
