"""Matrix quantum mechanics: against BlackJAX, by the number of sites, and a large lattice."""

import tempfile
from typing import Any

import torch

import torchmmc
from benchmarks import peer
from benchmarks.measure import Series, command, largest_pull
from torchmmc.analysis.estimates import estimate
from torchmmc.analysis.tables import table

NAMES = ("energy", "extent", "polyakov")


def _rate(series: Series, seconds: float) -> float:
    return min(estimate([series[k]], *series[k].shape)["ess"] or 0.0 for k in NAMES) / seconds


def _ours(n: int, sites: int, device: torch.device) -> tuple[Series, float]:
    """At default settings, with storage and TensorBoard on."""
    with tempfile.TemporaryDirectory() as folder:
        job: dict[str, Any] = {"seed": 1, "folder": folder, "progress": False, "device": device}
        run = torchmmc.sample(torchmmc.Bfss(n, 9, sites), **job)
        return {name: run.samples[name] for name in NAMES}, run.summary["seconds"]["sampling"]


def against_the_peer(device: torch.device) -> None:
    rows, worst = [], 0.0
    for n, sites, warmup, draws in ((4, 8, 300, 1000), (8, 16, 150, 250)):
        theirs = peer.bfss(n, 9, sites, warmup, draws, "gpu" if device.type == "cuda" else "cpu")
        ours = _ours(n, sites, device)
        apart = largest_pull(ours[0], theirs[0], NAMES)
        figures = _rate(*theirs), _rate(*ours), _rate(*ours) / _rate(*theirs), apart
        rows.append([f"N = {n}, {sites} sites", *(f"{x:.4g}" for x in figures)])
        worst = max(worst, apart)
    print(table(["bfss", "BlackJAX ESS/s", "ESS/s", "ratio", "errors apart"], rows), flush=True)
    if worst > 4:
        raise SystemExit("the means of the samplers differ by more than four standard errors")


def by_sites(device: torch.device) -> None:
    costs = {sites: 1e3 / _rate(*_ours(4, sites, device)) for sites in (8, 20, 40, 80)}
    rows = [[str(k), f"{cost:.2f}", f"{1e3 * cost / k:.0f}"] for k, cost in costs.items()]
    print(table(["sites (N = 4)", "ms a draw", "µs a draw and site"], rows), flush=True)


def large_lattice(device: torch.device) -> None:
    with tempfile.TemporaryDirectory() as folder:
        job = ["model=bfss", "model.N=32", "model.sites=24", f"run.device={device}"]
        seconds, peak = command(*job, "run.warmup=20", "run.steps=20", f"hydra.run.dir={folder}")
    print(
        f"N = 32, 24 sites, the search and 40 steps: {seconds:.0f} s, with a peak of {peak:.0f} MB"
    )


def run(device: torch.device) -> None:
    for part in (against_the_peer, by_sites, large_lattice):
        part(device)
