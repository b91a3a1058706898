"""Small Dirac ensembles against the Metropolis sampler of RFL, on one core each.

RFL gives no matrices, so the measure is over Tr D² and Tr D⁴. It runs in a process of its own,
since it brings its own BLAS and threads.
"""

import multiprocessing
import os
import time
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

import torchmmc
from benchmarks.measure import Comparison

_G = -2.5
_SWEEPS = {5: 20000, 10: 6000}


def metropolis(n: int) -> tuple[dict[str, Any], float]:
    """Series and seconds of sweeps alone, at a step that is tuned to an acceptance of 0.4."""
    import rfl

    dirac, scale = rfl.DiracOperator(2, 0, n), 0.1
    for seed in range(60):
        scale *= np.exp(rfl.Metropolis(_G, 1, scale, 10, seed).update_dirac(dirac) - 0.4)
    sweep, seconds, rows = rfl.Metropolis(_G, 1, scale, 1, 60), 0.0, []
    for _ in range(_SWEEPS[n]):
        begun = time.perf_counter()
        sweep.update_dirac(dirac)
        seconds += time.perf_counter() - begun
        rows.append([rfl.Action(*weights).calculate_s(dirac) for weights in ((1, 0), (0, 1))])
    return dict(zip(("dirac2", "dirac4"), np.array(rows).T[:, None], strict=True)), seconds


def run(device: torch.device) -> None:
    if not find_spec("rfl"):
        print("skipped: pyrfl is not installed, and may have no wheel for this machine")
        return
    comparison, before = Comparison("RFL", ("dirac2", "dirac4")), dict(os.environ)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        results = {n: pool.apply(metropolis, [n]) for n in _SWEEPS}
    os.environ.clear()
    os.environ.update(before)
    for n, theirs in results.items():
        action = torchmmc.Dirac(n, 2, 0, _G)
        comparison.add(f"dirac (2,0) N={n} g={_G}", theirs, action, 128, threads=1, device="cpu")
    comparison.show()
