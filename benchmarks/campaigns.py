"""Whole commands with sampler=eigen, search and start-up included."""

import tempfile

import torch

import torchmmc
from benchmarks.measure import command, least_ess


def run(device: torch.device) -> None:
    common = ["sampler=eigen", "run.seed=1", f"run.device={device}"]
    with tempfile.TemporaryDirectory() as folder:
        launch = ["hydra/launcher=joblib"] if device.type == "cpu" else []
        seconds, _ = command(
            "-m", "+experiment=table1", *launch, *common, f"hydra.sweep.dir={folder}"
        )
    print(f"the twelve cells of Table 1: {seconds:.0f} s", flush=True)

    with tempfile.TemporaryDirectory() as folder:
        job = ["model.N=1000", "model.g=-3.3", "run.chains=2", "run.steps=300"]
        seconds, peak = command(*job, *common, f"hydra.run.dir={folder}")
        result = torchmmc.load(folder)
        ess = least_ess(result.samples)
    print(f"{' '.join(job)}: {ess:.0f} effective samples in {seconds:.0f} s, peak {peak:.0f} MB")
    print(
        {str(v["filling"]): round(v["occupancy"], 3) for v in result.summary["vacua"]}, flush=True
    )
