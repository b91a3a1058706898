"""BlackJAX and torchmmc in turn on the same models.

One table has the effective samples a second of sampling. The other has the seconds from the launch
of Python to 1,000 effective samples, with imports, compiling, search, audit and warm-up.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

import torchmmc
from benchmarks import peer, user_actions
from benchmarks.fresh import default_run, in_a_new_python
from benchmarks.measure import NAMES, Comparison, Series, least_ess
from torchmmc.analysis.tables import table
from torchmmc.machine import CPU
from torchmmc.targets import make_target

_PEER_WARMUP, _WANTED = 200, 1000


@dataclass(frozen=True)
class Work:
    name: str
    action: torchmmc.Action
    peer_action: Callable[[], Any]
    peer_start: Any  # in the vacuum, which NUTS cannot be relied on to find
    peer_draws: int
    best_chains: dict[str, int] = field(default_factory=lambda: {"hmc_c": 32})  # by sampler


def _near_zero(draws: int, *rows: tuple[Any, ...]) -> list[Work]:
    """Users' actions with one vacuum, from their class, the peer's function and the arguments."""
    actions = [(kind(*sizes), partial(theirs, *sizes)) for kind, theirs, *sizes in rows]
    return [
        Work(
            f"a user's {type(action).__name__} N={action.N}",
            action,
            theirs,
            np.zeros(make_target(action, CPU).space.shape),
            draws,
        )
        for action, theirs in actions
    ]


def _others() -> list[Work]:
    sphere, well = user_actions.DenseSphere(32, -1.2, 0.04), math.sqrt(1.2 / (2 * 0.04))
    main = torchmmc.Dirac10(100, -3.3)
    vacuum = np.diag(torchmmc.find_vacua(main, seed=1, progress=False)[0]["eigenvalues"])
    return [
        Work(
            "the main job, dirac10 N=100 g=-3.3",
            main,
            partial(peer.dirac10, 100, -3.3),
            vacuum,
            300,
            {"hmc_c": 16, "eigen": 128},
        ),
        Work(
            "a user's fuzzy sphere N=32",
            sphere,
            partial(peer.dense_sphere, 32, -1.2, 0.04, sphere.spins.numpy()),
            well * np.eye(32),
            500,
        ),
        *_near_zero(2000, (user_actions.ExternalField, peer.external_field, 32)),
        Work(
            "fuzzy_sphere N=49",
            torchmmc.FuzzySphere(49, -1.2, 0.04),
            partial(peer.fuzzy_sphere, 49, -1.2, 0.04),
            well * np.eye(49),
            1500,
        ),
        Work(
            "susy_yang_mills N=6",
            torchmmc.SusyYangMills(6),
            partial(peer.susy_yang_mills, 6, 1),
            np.random.default_rng(0).normal(size=(4, 6, 6)) / 4,
            500,
        ),
    ]


GROUPS: dict[str, Callable[[], list[Work]]] = {
    "users' plain actions": lambda: _near_zero(
        2000,
        (user_actions.YangMills, peer.yang_mills, 8, 10),
        (user_actions.SexticPair, peer.sextic_pair, 12),
        (user_actions.Source, peer.source, 24),
        (user_actions.Quarks, peer.quarks, 16),
        (user_actions.PlaneWave, peer.plane_wave, 6),
        (user_actions.Vector, peer.vector, 10),
    ),
    "functions of a matrix": lambda: _near_zero(
        2000,
        (user_actions.BornInfeld, peer.born_infeld, 10),
        (user_actions.Plaquette, peer.plaquette, 10),
        (user_actions.Singular, peer.singular, 12),
        (user_actions.Scalars, peer.scalars, 12),
        (user_actions.Resolvent, peer.resolvent, 12),
    ),
    "actions written after the tuning": lambda: _near_zero(
        2000,
        (user_actions.Necklace, peer.necklace, 14),
        (user_actions.Liouville, peer.liouville, 8),
        (user_actions.Membrane, peer.membrane, 9),
    ),
    "the others": _others,
}


def _until_enough(result: tuple[Series, float], seconds: float) -> float:
    """The seconds of a whole call, had it sampled just long enough."""
    series, sampling = result
    return seconds + sampling * (_WANTED / least_ess(series) - 1)


def _compare(work: Work, comparison: Comparison, device: torch.device) -> tuple[float, float]:
    """Add a work's rows to the comparison, and return the peer's seconds from launch and ours."""
    target = make_target(work.action, CPU)
    phi = target.space.physical(target.space.probes())
    np.testing.assert_allclose(work.peer_action()(phi[1].numpy()), work.action(phi)[1], rtol=1e-10)
    job = work.peer_start, _PEER_WARMUP, work.peer_draws, device.type, all(work.action.traceless)
    theirs = in_a_new_python(partial(peer.nuts_for, work.peer_action, *job))
    for sampler, chains in work.best_chains.items():
        comparison.add(work.name, theirs[0], work.action, chains, sampler=sampler, device=device)
    ours = in_a_new_python(partial(default_run, work.action, device=device))
    return _until_enough(*theirs), _until_enough(*ours)


def run(device: torch.device) -> None:
    comparison, launches = Comparison("BlackJAX", NAMES), dict[str, tuple[float, float]]()
    for group, works in GROUPS.items():
        first = len(comparison.ratios)
        launches |= {work.name: _compare(work, comparison, device) for work in works()}
        mean = statistics.geometric_mean(comparison.ratios[first:])
        print(f"{group}: the geometric mean of the ratios is {mean:.1f}", flush=True)
    rows = [[name, *(f"{x:.1f}" for x in (a, b, a / b))] for name, (a, b) in launches.items()]
    print("\n" + table([f"from launch to ESS {_WANTED}", "BlackJAX, s", "s", "ratio"], rows))
    mean = statistics.geometric_mean(a / b for a, b in launches.values())
    print(f"the geometric mean of these ratios is {mean:.1f}\n")
    comparison.show()
