import json

import psutil
import pytest
import torch

import torchmmc
from tests.formulas import t
from tests.helpers import CPU, Formula, assert_same_draws, fail_at, pull, slow
from tests.simulated_gpu import simulated_gpu
from torchmmc import (
    Bfss,
    Commutator,
    Dirac,
    Dirac10,
    FuzzySphere,
    GrosseWulkenhaar,
    Multitrace,
    Polynomial,
)
from torchmmc.runs.simulation import Simulation
from torchmmc.targets import devices, make_target
from torchmmc.targets.devices import on_device

JOBS = {
    "hmc_c": lambda: (Multitrace(4, -2.6, 1.7), "hmc_c"),
    "hmc_c_paper": lambda: (Polynomial(4, [0, 1]), "hmc_c_paper"),
    "hmc_flip": lambda: (GrosseWulkenhaar(4, 0.1, 2, 1), "hmc_flip"),
    "eigen": lambda: (Multitrace(4, -2.6, 1.7), "eigen"),
    "cluster": lambda: (Dirac10(40, -3.3), "cluster"),
    "fuzzy_sphere": lambda: (FuzzySphere(4, -1, 1), "hmc_c"),
    "dirac": lambda: (Dirac(3, 0, 3, -2, spectrum=True), "hmc_c"),
    "commutator": lambda: (Commutator(4, 3, 0, 0, 1), "hmc_c"),
    "bfss": lambda: (Bfss(3, 3, 5, 2, mu=4), "hmc_c"),
}
QUICK = {"chains": 2, "warmup": 20, "steps": 10, "seed": 1, "search_steps": 150, "init": "random"}


@pytest.mark.parametrize(
    "job", [slow(job) if job in ("commutator", "cluster", "dirac", "bfss") else job for job in JOBS]
)
def test_no_tensor_is_made_on_the_default_device(job, tmp_path):
    """With `meta` as the default, a tensor made without `device=` has no data and fails."""
    with torch.device("meta"):
        torchmmc.sample(*JOBS[job](), device="cpu", folder=tmp_path, **QUICK | {"steps": 5})
        run = torchmmc.sample(*JOBS[job](), device="cpu", folder=tmp_path, **QUICK)
    assert_same_draws(run, torchmmc.sample(*JOBS[job](), device="cpu", **QUICK))


def device_of(folder):
    record = json.loads((folder / "run.json").read_text())
    return record.get("resumed_on", [record])[-1]["device"]


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(psutil, "cpu_count", lambda logical: 2)


@pytest.mark.parametrize(
    ("action", "chains", "holds_matrices", "expected"),
    [
        (Dirac10(100, -3.3), 8, True, "cpu"),
        (Dirac10(100, -3.3), 8, False, "cpu"),
        (Commutator(8, 10, 1, 0, 1), 8, True, "cpu"),
        (Bfss(4), 8, True, "cpu"),
        (Formula(200, lambda x: t(x, 6)), 8, True, "cuda"),
        (Commutator(8, 10, 1, 0, 1), 2048, True, "cuda"),
    ],
)
def test_auto_takes_the_gpu_only_where_it_pays(action, chains, holds_matrices, expected, two_cores):
    target = make_target(action, CPU)
    target = target if holds_matrices else target.reduced
    with simulated_gpu():
        assert on_device("auto", target, chains, lambda device: device.type) == expected


def on_a_laptop(phi):
    """It keeps a constant outside the module, and makes others with no device."""
    total = torch.zeros(len(phi), dtype=torch.float64)
    total += t(phi - torch.eye(3) * SHIFTS, 2)
    return total


SHIFTS = torch.tensor([1.0, 2, 3])
BRIEF = {"sampler": "hmc", "warmup": 30, "steps": 30, "seed": 1}


@pytest.mark.parametrize(("device", "expected"), [("auto", "cpu"), ("cuda", "cuda:0")])
def test_what_runs_on_a_laptop_runs_beside_a_gpu_and_on_it(device, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "gpu_pays", lambda *_: True)
    with simulated_gpu():
        run = torchmmc.sample(Formula(3, on_a_laptop), device=device, folder=tmp_path, **BRIEF)
    assert device_of(tmp_path) == expected and pull(run, "m1", 2) < 4


def test_a_job_that_fails_on_a_gpu_it_did_not_ask_for_goes_on_on_the_cpu(tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "gpu_pays", lambda *_: True)
    fail_at(monkeypatch, Simulation, "advance", 40, torch.OutOfMemoryError("CUDA out of memory"))
    with simulated_gpu():
        run = torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **BRIEF)
    assert run.summary["draws"] == 30 and device_of(tmp_path) == "cpu"
    assert not (tmp_path / "traceback.txt").exists()


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.ones(2),
        lambda x: x.numpy(),
        lambda x: torch.ones(2)[x > 0],
        lambda x: torch.rand(2, device=x.device, generator=torch.Generator()),
    ],
)
def test_the_simulated_gpu_refuses_what_cuda_refuses(fault):
    with simulated_gpu() as device, pytest.raises((RuntimeError, TypeError), match="device"):
        fault(2 * torch.ones(2, device=device))
