"""What the first run on a machine spends on compiling kernels."""

import os
import tempfile
from unittest import mock

import torch

from benchmarks.measure import command

_JOBS = {"the main job": "model=dirac10", "a thermal circle, after that": "model=bfss"}


def run(device: torch.device) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder),
    ):
        for name, model in _JOBS.items():
            job = model, "run.seed=1", "run.warmup=100", "run.steps=100", f"run.device={device}"
            first, second = (
                command(*job, f"hydra.run.dir={folder}/{model[6:]}{k}")[0] for k in (1, 2)
            )
            print(f"{name}: {first - second:.0f} s more than the second time", flush=True)
