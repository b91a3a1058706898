"""Exact results that every sampler must reproduce."""

import numpy as np
import pytest
import torch

import torchmmc
from tests.helpers import pull, slow
from torchmmc import (
    Commutator,
    Dirac,
    Dirac10,
    FuzzySphere,
    GrosseWulkenhaar,
    Multitrace,
    Polynomial,
)
from torchmmc.analysis.estimates import estimate

RUN = {"chains": 32, "warmup": 80, "steps": 120, "seed": 1}


@pytest.mark.parametrize(
    "action",
    [
        Dirac10(6, -3.3),
        slow(Multitrace(5, -2, 2)),
        slow(Polynomial(5, [0.3, -1, 0.2, 0.1, 0, 0.1])),
        FuzzySphere(5, -1.2, 0.3),
        GrosseWulkenhaar(5, 0.05, 3, 1),
        slow(Dirac(4, 2, 0, -2.5)),
        slow(Dirac(3, 0, 3, -2)),
        slow(Dirac(4, 0, 1, -2)),
        Commutator(4, 2, 1, 1, 1),
        slow(Commutator(4, 5, 0, 0, 1)),
        slow(torchmmc.Myers(5, 3.0, 0.2)),
    ],
    ids=lambda action: type(action).__name__,
)
@pytest.mark.slow
def test_schwinger_dyson_and_the_mean_of_exp_minus_delta_h(action):
    def virial(phi):
        """Σ Φ·∂S/∂Φ, as the derivative of S(sΦ) at s = 1."""
        return (action(phi * (1 + 1e-5)) - action(phi * (1 - 1e-5))) / 2e-5

    run = torchmmc.sample(action, observables={"virial": virial}, device="cpu", **RUN)
    freedoms = (action.matrices or 1) * action.N**2 - sum(action.traceless)
    assert pull(run, "virial", freedoms) < 4
    assert run.summary["observables"]["virial"]["error"] < 0.03 * freedoms

    # Trajectories far up in ΔH have rare, huge partners; a window closed under reversal has none.
    error = np.nan_to_num(run.stats["energy_error"], nan=np.inf)
    balance = estimate([np.where(np.abs(error) < 3, np.expm1(-error.clip(-3, 3)), 0)], 32, 120)
    assert abs(balance["mean"]) < 4 * balance["error"]


@pytest.mark.parametrize("sampler", ["hmc", "hmc_c", "hmc_flip", "cluster", "eigen"])
def test_gaussian_moments(sampler):
    run = torchmmc.sample(Polynomial(4, [0, 0.5]), sampler, **RUN | {"chains": 64})
    assert pull(run, "m2", 1) < 4
    assert pull(run, "m4", 2 + 1 / 4**2) < 4


@pytest.mark.parametrize(("sampler", "n"), [slow("hmc_c", 40), ("eigen", 100)])
def test_the_quartic_model_at_large_n(sampler, n):
    run = torchmmc.sample(Polynomial(n, [0, 0.5, 0, 0.25]), sampler, **RUN | {"chains": 8})
    assert pull(run, "m2", (13**1.5 - 19) / 54) < 4  # the 1/N² correction is far below the error


def test_the_free_field_on_the_fuzzy_sphere():
    run = torchmmc.sample(FuzzySphere(8, 0.5, 0), **RUN)
    ell = torch.arange(8)
    assert pull(run, "m2", float(((2 * ell + 1) / (2 * 64 * (ell * (ell + 1) + 0.5))).sum())) < 4
