"""Long runs against values that were computed without this package."""

import numpy as np
import pytest

import torchmmc
from tests.helpers import pull, warned
from tests.reference import EQUILIBRIUM, SMALL
from torchmmc import (
    Commutator,
    Dirac,
    Dirac10,
    FuzzySphere,
    GrosseWulkenhaar,
    Multitrace,
    Polynomial,
)

pytestmark = pytest.mark.slow

SAMPLERS = [("hmc", None), ("hmc_c", None), ("hmc_c", 8), ("hmc_flip", None), ("hmc_flip", 8)]
SMALL_JOBS = [(row, *sampler) for row in SMALL for sampler in SAMPLERS] + [
    (row, sampler, None)
    for row, (action, _) in SMALL.items()
    for sampler in ("eigen", "cluster")
    if isinstance(action, torchmmc.TraceAction)
]


@pytest.mark.parametrize(("row", "sampler", "proposals"), SMALL_JOBS)
def test_small_matrices(row, sampler, proposals, tmp_path):
    action, expected = SMALL[row]
    least = 1000 if sampler == "hmc" else 250  # plain HMC tunnels slowly between vacua
    for steps in least * 2 ** np.arange(6):  # the errors alone decide how long it runs
        job = {"chains": 512, "warmup": 150, "steps": int(steps), "cluster_proposals": proposals}
        run = torchmmc.sample(action, sampler, seed=1, folder=tmp_path, **job)
        errors = [run.summary["observables"][k]["error"] / abs(v[0]) for k, v in expected.items()]
        if max(errors) <= 0.003:
            break
    pulls = [pull(run, name, *value) for name, value in expected.items()]
    print(f"pull {max(pulls):.2f}, error {max(errors):.2%}")
    assert max(errors) <= 0.003
    assert max(pulls) < 4


def test_the_papers_rule_misses_quadrature():
    action, expected = SMALL["dirac10(4,-1)"]
    run = torchmmc.sample(action, "hmc_c_paper", chains=512, warmup=150, steps=250, seed=1)
    print(run.summary["observables"]["m2"])
    assert pull(run, "m2", *expected["m2"]) > 4


def test_error_bars_are_calibrated_over_many_seeds():
    runs = (
        torchmmc.sample(Polynomial(3, [0, 0.5]), chains=4, warmup=30, steps=100, seed=seed)
        for seed in range(100)
    )
    within = np.mean([pull(run, "m2", 1) < 1 for run in runs])
    print(f"within one error: {within}")
    assert abs(within - 0.6827) < 3 * np.sqrt(0.6827 * 0.3173 / 100)


def misses(run, free_energy):
    return np.abs(run.samples["free_energy"].mean(1) - free_energy)


@pytest.mark.parametrize("init", ["identity", "two_cut"])
@pytest.mark.parametrize(
    ("row", "seed"),
    [(row, s) for row, (a, _) in EQUILIBRIUM.items() for s in ((1, 2, 3) if a.N <= 100 else (1,))],
)
def test_every_chain_lands_in_the_true_vacuum(row, seed, init):
    action, expected = EQUILIBRIUM[row]
    # One draw of A/N² scatters by about 0.7/N^1.5, so small matrices need more of them.
    steps = 600 if action.N < 100 else 80 if action.N == 100 else 40
    run = torchmmc.sample(action, init=init, chains=2, warmup=50, steps=steps, seed=seed)
    print(f"miss {misses(run, expected[0][0]).max():.6f}")
    assert misses(run, expected[0][0]).max() < 0.0005


@pytest.mark.parametrize("row", EQUILIBRIUM)
def test_eigen_matches_the_equilibrium_within_errors(row):
    action, expected = EQUILIBRIUM[row]
    run = torchmmc.sample(action, "eigen", chains=16, warmup=80, steps=400, seed=1)
    names = ("free_energy", "abs_m1", "m2")
    pulls = [pull(run, name, *value) for name, value in zip(names, expected, strict=True)]
    print(f"pulls {np.round(pulls, 2)}")
    assert max(pulls) < 4


@pytest.mark.parametrize(("g", "trapped"), [(-4, -1.617), (-3.3, -0.458)])
def test_the_moves_alone_escape_where_hmc_is_trapped(g, trapped):
    job = {"chains": 4, "warmup": 300, "steps": 100, "seed": 1}
    free = torchmmc.sample(Dirac10(100, g), search=False, **job)
    assert misses(free, EQUILIBRIUM[f"dirac10(100,{g})"][1][0][0]).max() < 0.0005
    assert misses(torchmmc.sample(Dirac10(100, g), "hmc", **job), trapped).max() < 0.001


def test_the_papers_multitrace_point_has_two_phases():
    run = torchmmc.sample(Multitrace(49, -2.6325, 1.733), seed=1)
    assert warned(run, "phases coexist")
    assert {v["phase"] for v in run.summary["vacua"] if v["occupancy"] > 0.02} == {0, 1}


@pytest.mark.parametrize(
    ("action", "expected"),
    [(FuzzySphere(49, -1.2, 0.04), -5.097), (GrosseWulkenhaar(49, 0.01, 7, 1), -8.959)],
)
def test_scalar_fields_reach_the_one_cut_phase(action, expected):
    run = torchmmc.sample(action, init="two_cut", seed=1)
    print(run.summary["observables"]["free_energy"])
    assert misses(run, expected).max() < 0.005
    assert run.summary["warnings"] == []


# (mean, error); an error that the source does not give is one in its last digit.
SEVERAL = {
    "hoppe": (Commutator(32, 2, 1, 1, 1), {"m2": (0.4217842, 6e-7), "m4": (0.333342, 1e-6)}),
    "ikkt": (Commutator(24, 10, 0, 0, 0.5), {"m2": (0.361, 0.002), "m4": (0.266, 0.003)}),
    "massive": (Commutator(32, 3, 2, 0, 2), {"m2": (0.279, 0.004), "m4": (0.158, 0.005)}),
    "dirac20": (Dirac(5, 2, 0, -2.5), {"dirac2": (47.07, 0.1)}),
    "dirac11": (Dirac(5, 1, 1, -2.5), {"dirac2": (55.00, 0.07)}),
    "dirac13": (Dirac(16, 1, 3, -3), {"dirac2": (4.43 * 256, 0.01 * 256)}),
}


@pytest.mark.parametrize("row", SEVERAL)
def test_published_values_for_several_matrices(row):
    action, expected = SEVERAL[row]
    small = action.N < 10
    chains = 64 if small else 8 if action.matrices < 5 else 3
    run = torchmmc.sample(action, chains=chains, warmup=80, steps=500 if small else 200, seed=1)
    for name, (mean, error) in expected.items():
        print(name, run.summary["observables"][name])
        large_n = mean / action.N**2 if isinstance(action, Commutator) else 0
        assert pull(run, name, mean, np.hypot(error, large_n)) < 4
    if row == "ikkt":
        assert pull(run, "action", 10 * (24**2 - 1) / 4 / 24**2) < 4
