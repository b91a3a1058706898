"""Matrix chains and fermions, against exact and published values."""

import numpy as np
import pytest
import torch

import torchmmc
from tests import formulas
from tests.exactness import susy_log_weight
from tests.helpers import pull, warned
from torchmmc import Chain, SusyYangMills

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("action", "expected"),
    [
        (Chain(8), {"m2": (0.540425, 0), "m4": (0.528085, 0)}),
        (Chain(10, 3, coupling=1.35), {"m2_1": (0.7979, 1e-4), "m2_2": (1.0362, 1e-4)}),
    ],
)
def test_open_chains(action, expected):
    run = torchmmc.sample(action, seed=1)
    print({name: run.summary["observables"][name] for name in expected}, run.summary["warnings"])
    assert max(pull(run, name, *value) for name, value in expected.items()) < 4


def test_the_closed_chain():
    """R. Jha's values, arXiv:2111.02410, are at N = 300."""
    run = torchmmc.sample(Chain(12, 3, coupling=1.35, closed=True), seed=1, steps=400)
    print(run.summary["observables"]["m2"], run.summary["observables"]["m4"], run.summary["search"])
    print(
        [
            (v["filling"], v["log_weight"], v["observables"]["m2"]["mean"])
            for v in run.summary["vacua"]
        ]
    )
    for name, mean in (("m2", 1.603), ("m4", 3.193)):
        assert pull(run, name, mean, np.hypot(0.005, mean / 12**2)) < 4


@pytest.mark.parametrize("mass", [1, 0])
def test_the_scaling_identity_of_the_supersymmetric_model(mass):
    def virial(phi):
        quartic = formulas.susy_bosonic(phi, 4, 0)
        return 4 * quartic + 2 * (formulas.susy_bosonic(phi, 4, mass) - quartic)

    run = torchmmc.sample(SusyYangMills(4, mass), observables={"virial": virial}, seed=1)
    print(run.summary["observables"], run.summary["warnings"], run.summary["search"])
    assert pull(run, "virial", 6 * (4**2 - 1)) < 4
    assert (
        warned(run, "tails of m2")
        == (run.summary["observables"]["m2"]["mean"] is None)
        == (not mass)
    )


def test_the_supersymmetric_model_at_n_2_against_quadrature():
    axis = torch.linspace(0.0125, 4.9875, 200, dtype=torch.float64)
    s = torch.meshgrid(axis, axis, axis, indexing="ij")
    weight = susy_log_weight(*s, mass=1).exp()
    a, b, c = (value**2 for value in s)
    exact = {"m2": (a + b + c) / 16, "bosonic_action": (a + b + c + a * b + b * c + a * c) / 8}
    run = torchmmc.sample(SusyYangMills(2), chains=32, steps=500, seed=1)
    for name, values in exact.items():
        mean = float((weight * values).sum() / weight.sum())
        print(name, mean, run.summary["observables"][name])
        assert pull(run, name, mean) < 4
