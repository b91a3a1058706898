"""Whole commands with a learned mass, by N."""

import tempfile

import torch

from benchmarks.measure import command
from torchmmc.analysis.tables import table


def run(device: torch.device) -> None:
    rows = []
    for n in (50, 100, 200):
        with tempfile.TemporaryDirectory() as folder:
            job = ["model=fuzzy_sphere", "sampler=hmc", f"model.N={n}", f"run.device={device}"]
            short = ["run.chains=2", "run.warmup=20", "run.steps=20"]
            seconds, peak = command(*job, *short, f"hydra.run.dir={folder}")
        rows.append([str(n), f"{seconds:.0f}", f"{peak:.0f}"])
    print(table(["N (fuzzy_sphere, 2 chains, 40 steps)", "seconds", "peak, MB"], rows), flush=True)
