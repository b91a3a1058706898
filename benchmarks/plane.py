"""The plane of the fuzzy sphere, as a whole command at default settings."""

import csv
import tempfile
from pathlib import Path

import torch

from benchmarks.measure import command


def run(device: torch.device) -> None:
    model = "model=fuzzy_sphere model.N=12 model.b=interval(-1000,-10) model.c=interval(500,8000)"
    with tempfile.TemporaryDirectory() as folder:
        keys = "run.seed=1", f"run.device={device}", f"hydra.run.dir={folder}"
        seconds, _ = command("diagram", *model.split(), *keys)
        with Path(folder, "points.csv").open(encoding="utf-8-sig") as file:
            notes = [row["notes"] for row in csv.DictReader(file)]
    print(f"{len(notes)} points in {seconds:.0f} s, of which {sum(map(bool, notes))} have warnings")
