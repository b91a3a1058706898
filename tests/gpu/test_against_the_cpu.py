"""Every kind of chain and of search, on the GPU and on the CPU. `make test-gpu` runs these."""

import json
import math

import pytest
import torch

import torchmmc
from tests.exactness import CASES, LIMIT, largest_pull, whole_steps
from tests.fermions import Characteristic, WithOperator, shifted
from tests.formulas import t
from tests.helpers import Formula, pull, slow, wishart
from torchmmc import Bfss, Commutator, Dirac, Dirac10, FuzzySphere, Multitrace


def two_wells():
    """They weigh the same, and Z = 2π². The formula names no device."""
    return Formula(2, lambda x: -torch.logaddexp(*(-t(x - k * torch.eye(2), 2) for k in (-3, 5))))


JOBS = {
    "matrices of a trace action": lambda: (Multitrace(4, -2.6, 1.7), "hmc_c"),
    "eigenvalues": lambda: (Dirac10(40, -2), "eigen"),
    "eigenvalues at a wall": lambda: (wishart(3, 1), "eigen"),
    "cluster moves alone": lambda: (Dirac10(3, -2), "cluster"),
    "a learned mass": lambda: (FuzzySphere(4, 1, 1), "hmc_flip"),
    "several matrices": lambda: (Commutator(3, 3, 1, 0, 1), "hmc_c"),
    "packed matrices": lambda: (Dirac(3, 1, 1, -1, spectrum=True), "hmc"),
    "a thermal circle": lambda: (Bfss(3, 2, 4, mass=1), "hmc_c"),
    "fermions with a phase": lambda: (Characteristic(2, 2 + 1j), "hmc_c"),
    "pseudofermions": lambda: (WithOperator(12, shifted, torchmmc.Fermions((12, 12))), "hmc"),
    "fermions in time": lambda: (CASES["majorana"].action, "hmc_c"),
}
# On the simulated GPU these are long. A real one runs all tests.
LONG = "several matrices", "a thermal circle", *(job for job in JOBS if "fermions" in job)


@pytest.mark.parametrize("job", [slow(job) if job in LONG else job for job in JOBS])
def test_a_run_that_is_resumed_has_the_means_of_the_cpu(job, gpu, dry, tmp_path):
    chains, warmup, steps = (16, 20, 24) if dry else (64, 100, 200)
    keys = {"chains": chains, "warmup": warmup, "seed": 1, "search_steps": 150}
    with gpu() as device:
        for part in (steps // 2, steps):
            run = torchmmc.sample(*JOBS[job](), steps=part, device=device, folder=tmp_path, **keys)
    assert json.loads((tmp_path / "run.json").read_text())["device"] == "cuda:0"
    cpu = torchmmc.sample(*JOBS[job](), steps=400, device="cpu", **keys | {"warmup": 100})
    for name in ("action", "m2"):
        expected = cpu.summary["observables"][name]
        assert pull(run, name, expected["mean"], expected["error"]) < 4


def test_matrices_in_single_precision_and_the_papers_rule_run(gpu):
    keys = {"warmup": 10, "steps": 10, "seed": 1, "dtype": "complex64"}
    with gpu() as device:
        run = torchmmc.sample(Dirac10(4, -1), "hmc_c_paper", device=device, **keys)
    assert run.summary["acceptance"]["hmc"] > 0.3 and 0.1 < run.samples["m2"].mean() < 0.4


@pytest.mark.parametrize(
    "make",
    [lambda: Dirac10(3, -2), slow(two_wells), slow(lambda: Bfss(2, 1, 3, mass=1))],
    ids=["minima", "scouts", "scouts in time"],
)
def test_a_search_finds_the_weight_that_the_cpu_finds(make, gpu, dry):
    keys = {"seed": 1, "search_steps": 300 if dry else 500}
    with gpu() as device:
        found = torchmmc.log_partition(make(), device=device, **keys)
    expected = torchmmc.log_partition(make(), device="cpu", **keys)
    error = math.hypot(found["error"], expected["error"])
    assert abs(found["log_z"] - expected["log_z"]) < 4 * error < 2


@pytest.mark.parametrize(
    ("case", "sampler"),
    [
        ("multitrace", "hmc_c"),
        ("multitrace", "eigen"),
        ("wall", "cluster"),
        slow("fuzzy_sphere", "hmc_flip"),
        ("two_matrices", "hmc_c"),
        slow("gauged", "hmc_c"),
        slow("majorana", "hmc_c"),
    ],
)
def test_whole_steps_are_exact(case, sampler, gpu, chains):
    keys = {"place": gpu, "count": chains, "search": case == "multitrace"}
    assert largest_pull(case, whole_steps, sampler, **keys) < LIMIT
