import pytest
import torch

import torchmmc
from tests.helpers import assert_same_draws, pull, slow
from tests.reference import SMALL
from tests.thermal_circle import free_model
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

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


@pytest.mark.parametrize(
    "job", [slow(job) if job in ("commutator", "cluster", "dirac", "bfss") else job for job in JOBS]
)
def test_no_tensor_is_made_on_the_default_device(job, tmp_path):
    """With `meta` as the default, a tensor made without `device=` has no data and fails."""
    with torch.device("meta"):
        torchmmc.sample(*JOBS[job](), device="cpu", folder=tmp_path, **QUICK | {"steps": 5})
        run = torchmmc.sample(*JOBS[job](), device="cpu", folder=tmp_path, **QUICK)
    assert_same_draws(run, torchmmc.sample(*JOBS[job](), device="cpu", **QUICK))


@cuda
@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
@pytest.mark.parametrize("job", JOBS)
def test_every_job_runs_and_resumes_on_cuda(job, dtype, tmp_path):
    for steps in (5, 10):
        run = torchmmc.sample(
            *JOBS[job](), device="cuda", dtype=dtype, folder=tmp_path, **QUICK | {"steps": steps}
        )
    assert run.samples["m2"].shape == (2, 10)
    assert run.samples["m2"].std() > 0


@cuda
@pytest.mark.parametrize("row", SMALL)
def test_cuda_matches_the_reference(row):
    action, expected = SMALL[row]
    run = torchmmc.sample(action, chains=256, warmup=150, steps=300, seed=1, device="cuda")
    assert max(pull(run, name, *value) for name, value in expected.items()) < 4


@cuda
def test_cuda_matches_the_free_model_on_a_thermal_circle():
    action = Bfss(3, 2, 8, 0.8, mass=1, coupling=0)
    run, (extent, loop, _) = torchmmc.sample(action, seed=1, device="cuda"), free_model(action)
    assert max(pull(run, "extent", extent), pull(run, "polyakov", loop)) < 4
