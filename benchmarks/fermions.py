"""Fermions: bfss and a user's operator for it, both forces at a point, and two large models."""

import math
import tempfile
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import torchmmc
from benchmarks.measure import command
from torchmmc.actions.supersymmetric import fermions_of, gammas
from torchmmc.analysis.tables import table
from torchmmc.targets import fermions

_MU = 2.0


class UsersBmn(torchmmc.Mechanics):
    """The same model as a user might write it, with a loop over the matrices."""

    def __init__(self, N: int, sites: int) -> None:
        own = torchmmc.Fermions((16, N, N), pfaffian=True, traceless=True)
        super().__init__(N, 9, sites, fermions=own)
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


def _summary(action: torchmmc.Action, device: torch.device, **job: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        job |= {"seed": 1, "search": False, "folder": folder, "progress": False, "device": device}
        return torchmmc.sample(action, **job).summary


def _in_time(name: str, action: torchmmc.Mechanics, device: torch.device) -> list[str]:
    summary = _summary(action, device, warmup=150, steps=600)
    seconds = summary["seconds"]["sampling"]
    rates = [summary["observables"][k]["ess"] / seconds for k in ("energy", "extent", "polyakov")]
    figures = *rates, summary["parameters"]["iterations"], 1e3 * seconds / summary["steps"]
    return [name, *(f"{x:.0f}" for x in figures)]


def _at_a_point(n: int, matrices: int, device: torch.device) -> list[str]:
    """The same run with the inverse of the dense matrix, and with pseudofermions."""
    rates, action = [], torchmmc.SusyYangMills(n, 1, matrices)
    for widest in (math.inf, 0):
        with mock.patch.object(fermions, "_WIDEST_INVERTED", widest):
            summary = _summary(action, device, sampler="hmc", warmup=60, steps=100)
        own = summary.get("phase_quenched", summary["observables"])
        least = min(own[name]["ess"] for name in ("m2", "bosonic_action"))
        rates.append(least / summary["seconds"]["sampling"])
    width = fermions_of(n, matrices).width
    return [f"D = {matrices}, N = {n}", str(width), *(f"{x:.3g}" for x in rates)]


def _large(name: str, device: torch.device, *keys: str) -> None:
    job = ["model.N=10", "sampler.search=false", "run.warmup=10", "run.steps=10", *keys]
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak = command(*job, f"run.device={device}", f"hydra.run.dir={folder}")
    print(f"{name}, N = 10, 20 steps: {seconds:.0f} s, with a peak of {peak:.0f} MB", flush=True)


def run(device: torch.device) -> None:
    models = {f"{k} sites": torchmmc.Bfss(4, 9, k, mu=_MU, fermions=True) for k in (8, 32)}
    rows = [_in_time(*each, device) for each in [*models.items(), ("a user's", UsersBmn(4, 8))]]
    header = ["N = 4", "ESS/s: energy", "extent", "polyakov", "iterations", "ms a step"]
    print(table(header, rows), flush=True)
    rows = [_at_a_point(*size, device) for size in [(6, 4), (6, 6), (4, 10)]]
    print(table(["at a point", "width", "ESS/s: dense", "pseudofermions"], rows), flush=True)
    _large("24 sites", device, "model=bfss", "model.fermions=true", "model.sites=24", "model.mu=2")
    _large("ten matrices", device, "model=susy_yang_mills", "model.matrices=10", "run.chains=2")
