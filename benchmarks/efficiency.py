"""Effective samples per second of sampling: BlackJAX and torchmmc in turn on the same models."""

import math
import statistics
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torchmmc
from benchmarks import peer, user_actions
from benchmarks.measure import NAMES, Comparison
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
    best_chains: dict[str, int]  # by sampler


def plain_works() -> list[Work]:
    """Users' actions with one vacuum, near zero."""
    pairs: list[tuple[torchmmc.Action, Any]] = [
        (user_actions.YangMills(8, 10), peer.yang_mills(8, 10)),
        (user_actions.SexticPair(12), peer.sextic_pair(12)),
        (user_actions.Source(24), peer.source(24)),
        (user_actions.Quarks(16), peer.quarks(16)),
        (user_actions.PlaneWave(6), peer.plane_wave(6)),
        (user_actions.Vector(10), peer.vector(10)),
    ]
    return [
        Work(
            f"a user's {type(action).__name__} N={action.N}",
            action,
            theirs,
            np.zeros(make_target(action, CPU).space.shape),
            2000,
            {"hmc_c": 32},
        )
        for action, theirs in pairs
    ]


def works() -> list[Work]:
    sphere, well = user_actions.DenseSphere(32, -1.2, 0.04), math.sqrt(1.2 / (2 * 0.04))
    return [
        Work(
            "a user's fuzzy sphere N=32",
            sphere,
            peer.dense_sphere(32, -1.2, 0.04, sphere.spins.numpy()),
            well * np.eye(32),
            500,
            {"hmc_c": 32},
        ),
        Work(
            "a user's external field N=32",
            user_actions.ExternalField(32),
            peer.external_field(32),
            np.zeros((32, 32)),
            2000,
            {"hmc_c": 32},
        ),
        Work(
            "dirac10 N=100 g=-2",
            torchmmc.Dirac10(100, -2),
            peer.dirac10(100, -2),
            np.zeros((100, 100)),
            400,
            {"eigen": 128, "hmc_c": 16},
        ),
        Work(
            "fuzzy_sphere N=49",
            torchmmc.FuzzySphere(49, -1.2, 0.04),
            peer.fuzzy_sphere(49, -1.2, 0.04),
            well * np.eye(49),
            1500,
            {"hmc_c": 32},
        ),
        Work(
            "susy_yang_mills N=6",
            torchmmc.SusyYangMills(6),
            peer.susy_yang_mills(6, 1),
            np.random.default_rng(0).normal(size=(4, 6, 6)) / 4,
            500,
            {"hmc_c": 32},
        ),
    ]


def run(device: torch.device) -> None:
    comparison, plain = Comparison("BlackJAX", NAMES), plain_works()
    for work in plain + works():
        target = make_target(work.action, CPU)
        phi = target.space.physical(target.space.probes())
        np.testing.assert_allclose(
            work.peer_action(phi[1].numpy()), work.action(phi)[1], rtol=1e-10
        )
        job = work.peer_start, _PEER_WARMUP, work.peer_draws, device.type
        with threadpool_limits(1, "blas"):  # each of its chains has a core already
            theirs = peer.nuts(work.peer_action, *job, traceless=all(work.action.traceless))
        for sampler, chains in work.best_chains.items():
            comparison.add(work.name, theirs, work.action, chains, sampler=sampler, device=device)
    mean = statistics.geometric_mean(comparison.ratios[: len(plain)])
    print(f"the geometric mean of the first {len(plain)} ratios is {mean:.1f}\n")
    comparison.show()
