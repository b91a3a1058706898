"""A Wishart model as an `EigenvalueAction` under `eigen`, against the same as a plain `Action`."""

from typing import Any

import torch
from torch import Tensor

import torchmmc
from benchmarks.measure import NAMES, Comparison


def _formula(eigenvalues: Tensor) -> Tensor:
    return eigenvalues.shape[-1] * (eigenvalues - eigenvalues.log()).sum(-1)


class Wishart(torchmmc.EigenvalueAction):
    def from_eigenvalues(self, eigenvalues: Tensor) -> Tensor:
        return _formula(eigenvalues)


class PlainWishart(torchmmc.Action):
    def forward(self, phi: Tensor) -> Tensor:
        return _formula(torch.linalg.eigvalsh(phi))


def run(device: torch.device) -> None:
    """The plain one is slow, so its run is short, and starts from the other's last draw."""
    start = torchmmc.sample(Wishart(100), "eigen", steps=8, warmup=50, seed=2, progress=False)
    job: dict[str, Any] = {
        "steps": 320,
        "warmup": 60,
        "search": False,
        "cluster_interval": 32,
        "device": device,
    }
    plain = torchmmc.sample(
        PlainWishart(100), init=start.samples["eigenvalues"][0, -1], seed=1, progress=False, **job
    )
    comparison, theirs = Comparison("plain Action", NAMES), plain.summary["seconds"]["sampling"]
    comparison.add(
        "Wishart N=100", (plain.samples, theirs), Wishart(100), 64, sampler="eigen", device=device
    )
    comparison.show()
