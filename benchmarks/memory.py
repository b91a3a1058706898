"""Peak resident memory of whole commands. On a GPU this is the host's share."""

import tempfile

import torch

from benchmarks.measure import command
from torchmmc.analysis.tables import table


def run(device: torch.device) -> None:
    rows = []
    for steps in (300, 1200):
        with tempfile.TemporaryDirectory() as folder:
            job = [
                "sampler=eigen",
                "run.chains=64",
                "run.warmup=20",
                "run.threads=1",
                f"run.steps={steps}",
                f"run.device={device}",
            ]
            _, peak = command(*job, f"hydra.run.dir={folder}")
        rows.append([str(steps), f"{steps * 64 * 100 * 8 / 1e6:.0f}", f"{peak:.0f}"])
    print(table(["steps (eigen, N=100, 64 chains)", "draws, MB", "peak, MB"], rows), flush=True)
