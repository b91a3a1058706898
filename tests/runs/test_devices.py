import json
import logging
from functools import partial

import numpy as np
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
from torchmmc.runs.job import Job
from torchmmc.runs.simulation import Simulation
from torchmmc.runs.sizing import size_of, with_chains
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.targets import devices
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


def job_of(action, sampler="hmc_c", **keys):
    return Job(action, SamplerSettings(sampler), RunSettings(**keys))


@pytest.mark.parametrize(
    ("job", "expected"),
    [
        (job_of(Dirac10(100, -3.3), "eigen"), "cpu"),
        (job_of(Commutator(8, 10, 1, 0, 1)), "cpu"),
        (job_of(Bfss(4)), "cpu"),
        (job_of(Formula(300, lambda x: t(x, 6))), "cuda"),
        (job_of(Bfss(12, 9, 16)), "cuda"),
        (job_of(Commutator(8, 10, 1, 0, 1), chains=2048), "cuda"),
        (job_of(Commutator(8, 10, 1, 0, 1), relative_error={"m2": 3e-5}), "cuda"),
    ],
)
def test_auto_takes_the_device_that_finishes_first_and_says_why(job, expected, two_cores, caplog):
    size = partial(size_of, job)
    with simulated_gpu(processors=132), caplog.at_level(logging.INFO, "torchmmc"):
        assert on_device("auto", job.target_of_chains(), size, lambda own: own.type) == expected
    assert (
        f"takes the {'GPU' if expected == 'cuda' else 'CPU'}: the job is estimated" in caplog.text
    )


@pytest.mark.parametrize(
    ("job", "least", "most", "spectra"),
    [
        (job_of(Commutator(8, 10, 1, 0, 1)), 264, 2048, 128),
        (job_of(Commutator(8, 10, 1, 0, 1), "hmc"), 264, 2048, 2048),
        (job_of(Commutator(8, 10, 1, 0, 1), steps=10**6), 8, 8, 8),
        (job_of(Commutator(8, 10, 1, 0, 1), chains=300), 300, 300, 300),
        (job_of(Dirac10(100, -3.3)), 128, 528, 528),
        (job_of(Formula(400, lambda x: t(x, 6))), 8, 32, 32),
    ],
)
def test_a_gpu_gets_as_many_chains_as_pay_and_a_cpu_eight(job, least, most, spectra):
    assert with_chains(job, CPU).run.chains == (job.run.chains or 8)
    with simulated_gpu(processors=132) as device:
        run = with_chains(job, device).run
    assert (
        least <= run.chains <= most and min(64, least) <= run.chains / run.thin_spectra <= spectra
    )
    assert run.thin_spectra == 1 or spectra < most


def test_the_chains_that_a_gpu_chose_stay_when_the_run_resumes_on_a_cpu(tmp_path):
    with simulated_gpu(processors=3):
        torchmmc.sample(Dirac10(3, -2), device="cuda", folder=tmp_path, **BRIEF)
    run = torchmmc.sample(Dirac10(3, -2), device="cpu", folder=tmp_path, **BRIEF | {"steps": 40})
    assert run.samples["m2"].shape == (24, 40)


def test_thinned_spectra_are_those_of_every_so_many_chains(tmp_path, cli):
    job = {"chains": 12, "warmup": 40, "steps": 300, "seed": 1, "search_steps": 400}
    whole = torchmmc.sample(FuzzySphere(2, -30, 30), **job)
    run = torchmmc.sample(FuzzySphere(2, -30, 30), thin_spectra=5, folder=tmp_path / "run", **job)
    np.testing.assert_array_equal(run.samples["free_energy"], whole.samples["free_energy"])
    for own, every in ((run.samples, whole.samples), (run.warmup_samples, whole.warmup_samples)):
        np.testing.assert_array_equal(own["eigenvalues"], every["eigenvalues"][::5])
    for vacuum in range(2):
        shares = (
            r.spectrum_weights[r.stats["vacuum"][::k] == vacuum] for r, k in ((run, 5), (whole, 1))
        )
        assert next(shares).sum() == pytest.approx(next(shares).sum())
    assert cli("report run")[0] == cli("export run run.nc")[0] == 0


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
    fail_at(monkeypatch, Simulation, "advance", 20, torch.OutOfMemoryError("CUDA out of memory"))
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
