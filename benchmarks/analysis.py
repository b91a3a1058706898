"""`report` on a sweep of 200 runs, as a whole command, with 10,000 and 100,000 draws in each."""

import tempfile
from pathlib import Path

import torch

from benchmarks.measure import command
from torchmmc.analysis.tables import table

_CHAINS = 8


def run(device: torch.device) -> None:
    sweep = "-m sampler=eigen model.N=4,6,8,10 model.g=range(-3.6,-2.61,0.02) hydra/launcher=joblib"
    sweep += " sampler.cluster_interval=64"
    rows = []
    for draws in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            keys = f"run.steps={draws // _CHAINS}", f"run.chains={_CHAINS}", f"run.device={device}"
            sampling, _ = command(*sweep.split(), *keys, "run.seed=1", f"hydra.sweep.dir={folder}")
            seconds, peak = command("report", folder, "collapse=susceptibility")
            runs = len(list(Path(folder).glob("*/run.json")))
        rows.append([str(runs), str(draws), *(f"{x:.0f}" for x in (sampling, seconds, peak))])
    print(table(["runs", "draws each", "sampling, s", "report, s", "peak, MB"], rows), flush=True)
