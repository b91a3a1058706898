"""Actions without a bottom, whose results are those of a well."""

import numpy as np
import pytest

import torchmmc
from tests.formulas import t, tr
from tests.helpers import (
    Crash,
    Formula,
    SpectrumFormula,
    TraceFormula,
    assert_same_draws,
    fail_at,
    pull,
    slow,
    warned,
)
from tests.vacua.random_actions import moments
from torchmmc.runs.simulation import Simulation

JOB = {"warmup": 100, "steps": 300, "seed": 1}


def quartic(n, g):
    return TraceFormula(n, lambda x: n * (x[..., 2] / 2 + g * x[..., 4] / 4))


def between_walls(n, potential, low, high):
    return moments(n, lambda x: n * potential(x), np.linspace(low, high, 40001))


@pytest.mark.parametrize(("wall", "m2"), [(2.9, 1.25924), (3.4, 1.26189)])
def test_the_quadrature_gives_the_known_values(wall, m2):
    exact = between_walls(16, lambda x: x**2 / 2 - 0.075 * x**4 / 4, -wall, wall)
    assert exact["m2"] == pytest.approx(m2, abs=1e-5)


@pytest.mark.parametrize(
    ("action", "sampler"),
    [
        (quartic(16, -0.075), "eigen"),
        slow(quartic(16, -0.075), "hmc_c"),
        slow(quartic(16, -0.075), "hmc"),
        slow(quartic(16, -0.075), "cluster"),
        slow(SpectrumFormula(16, lambda x: 16 * (x**2 / 2 - 0.075 * x**4 / 4).sum(-1)), "hmc_c"),
        slow(Formula(16, lambda phi: 16 * (t(phi, 2) / 2 - 0.075 * t(phi, 4) / 4)), "hmc_c"),
    ],
)
def test_the_quartic_stays_in_its_well_and_the_wall_enters_the_error(action, sampler):
    run = torchmmc.sample(action, sampler, **JOB)
    assert warned(run, "metastable") and 0 < run.summary["escapes"] < 0.1
    assert np.abs(run.samples["eigenvalues"]).max() < 3.6
    assert max(pull(run, "m2", 1.25924), pull(run, "m2", 1.26189)) < 4
    m2 = run.summary["observables"]["m2"]
    assert run.samples["m2"].std() / m2["ess"] ** 0.5 < m2["error"] < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_the_quartic_at_default_settings(seed):
    run = torchmmc.sample(quartic(40, -0.075), seed=seed)
    assert pull(run, "m2", 1.25711) < 4 and run.summary["observables"]["m2"]["error"] < 0.01


def test_a_cubic_has_a_wall_on_one_side():
    action = TraceFormula(12, lambda x: 12 * (x[..., 2] / 2 + 0.06 * x[..., 3]), degree=3)
    run = torchmmc.sample(action, "eigen", **JOB)
    exact = between_walls(12, lambda x: x**2 / 2 + 0.06 * x**3, -5, 6)
    assert max(pull(run, name, mean) for name, mean in exact.items()) < 4


def test_a_fall_of_all_eigenvalues_together_is_walled_off_too():
    """The weight of r = tr Φ² is r^(N²/2 − 1) exp(−Nr/2 + r²/22), with its barrier near r = 34."""
    run = torchmmc.sample(
        TraceFormula(8, lambda x: 4 * x[..., 2] - x[..., 2] ** 2 / 22), "eigen", **JOB
    )
    r = np.linspace(1, 33, 4001)
    assert run.samples["m2"].max() < 40 / 8
    assert pull(run, "m2", np.average(r, weights=r**31 * np.exp(r**2 / 22 - 4 * r)) / 8) < 4


@pytest.mark.slow
def test_two_matrices_that_fall_only_along_their_sum():
    def formula(phi):
        plus, minus = (phi[:, 0] + phi[:, 1]) / 2**0.5, (phi[:, 0] - phi[:, 1]) / 2**0.5
        return 8 * (t(plus, 2) / 2 - 0.06 * t(plus, 4) / 4 + t(minus, 2) / 2 + t(minus, 4) / 4)

    seen = {"plus": lambda phi: tr((phi.sum(1)) @ phi.sum(1)) / 16}
    run = torchmmc.sample(Formula(8, formula, matrices=2), observables=seen, **JOB)
    exact = between_walls(8, lambda x: x**2 / 2 - 0.06 * x**4 / 4, -3.8, 3.8)
    assert warned(run, "metastable") and pull(run, "plus", exact["m2"]) < 4


@pytest.mark.parametrize(
    "action", [quartic(16, -0.2), Formula(8, lambda phi: 8 * (t(phi, 2) / 2 - t(phi, 4) / 20))]
)
def test_an_action_without_a_well_is_refused(action):
    with pytest.raises(torchmmc.InputError, match="no metastable well"):
        torchmmc.sample(action, seed=1)


def test_a_bounded_action_has_no_escapes():
    assert torchmmc.sample(quartic(4, 1), "eigen", warmup=5, steps=5).summary["escapes"] is None


def test_a_metastable_run_resumes(tmp_path, monkeypatch):
    job = {"warmup": 20, "steps": 60, "seed": 1, "sampler": "eigen"}
    whole = torchmmc.sample(quartic(4, -0.08), **job)
    with monkeypatch.context() as patch, pytest.raises(Crash):
        fail_at(patch, Simulation, "advance", 60)
        torchmmc.sample(quartic(4, -0.08), folder=tmp_path, checkpoint_seconds=1e-6, **job)
    resumed = torchmmc.sample(quartic(4, -0.08), folder=tmp_path, **job)
    assert_same_draws(resumed, whole)
    assert resumed.summary["escapes"] == whole.summary["escapes"] > 0


@pytest.mark.slow
def test_a_flat_direction_is_named_and_the_rest_is_sampled():
    def formula(phi):
        return t(phi, 2) - tr(phi) ** 2 / 3

    run = torchmmc.sample(Formula(3, formula), **JOB)
    assert warned(run, "cannot be normalised") and not warned(run, "metastable")
    assert pull(run, "action", 4 / 9) < 4
    with pytest.raises(torchmmc.InputError, match="Z is infinite"):
        torchmmc.log_partition(Formula(3, formula), seed=1)
