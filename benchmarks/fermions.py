"""Fermions on a thermal circle: bfss, a user's operator for it, more sites, and a large lattice."""

import tempfile
from typing import Any

import torch
from torch import Tensor

import torchmmc
from benchmarks.measure import command
from torchmmc.actions.supersymmetric import gammas
from torchmmc.analysis.tables import table

_MU = 2.0


class UsersBmn(torchmmc.Mechanics):
    """The same model as a user might write it, with a loop over the matrices."""

    def __init__(self, N: int, sites: int) -> None:
        fermions = torchmmc.Fermions((16, N, N), pfaffian=True, traceless=True)
        super().__init__(N, 9, sites, fermions=fermions)
        self.gammas, self.bosons = gammas(10), torchmmc.Bfss(N, mu=_MU)

    def potential(self, x: Tensor) -> Tensor:
        return self.bosons.potential(x)

    def dirac(self, x: Tensor, psi: Tensor) -> Tensor:
        mass = 0.75 * _MU * self.gammas[0] @ self.gammas[1] @ self.gammas[2]
        result = torch.einsum("st,ctij->csij", mass, psi)
        for k in range(9):
            turned = x[:, k, None] @ psi - psi @ x[:, k, None]
            result = result + 1j * torch.einsum("st,ctij->csij", self.gammas[k], turned)
        return result


def _row(name: str, action: torchmmc.Mechanics, device: torch.device, **job: Any) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        job |= {"seed": 1, "folder": folder, "progress": False, "device": device}
        summary = torchmmc.sample(action, **job).summary
    seconds = summary["seconds"]["sampling"]
    rates = [summary["observables"][k]["ess"] / seconds for k in ("energy", "extent", "polyakov")]
    step = 1e3 * seconds / summary["steps"]
    figures = *rates, summary["parameters"]["iterations"], step, summary["seconds"]["warmup"]
    return [name, *(f"{x:.0f}" for x in figures)]


def run(device: torch.device) -> None:
    def model(sites: int) -> torchmmc.Bfss:
        return torchmmc.Bfss(4, 9, sites, mu=_MU, fermions=True)

    short: dict[str, Any] = {"search": False, "warmup": 100, "steps": 300}
    rows = [_row("a user's, 8 sites", UsersBmn(4, 8), device, **short)]
    rows += [_row(f"{sites} sites", model(sites), device, **short) for sites in (8, 32)]
    header = [
        "N = 4",
        "ESS/s: energy",
        "extent",
        "polyakov",
        "iterations",
        "ms a step",
        "before, s",
    ]
    print(table(header, rows), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        job = [
            "model=bfss",
            "model.fermions=true",
            "model.N=10",
            "model.sites=24",
            f"model.mu={_MU}",
        ]
        job += ["sampler.search=false", "run.warmup=10", "run.steps=10", f"run.device={device}"]
        seconds, peak = command(*job, f"hydra.run.dir={folder}")
    print(f"N = 10, 24 sites, 20 steps: {seconds:.0f} s, with a peak of {peak:.0f} MB")
