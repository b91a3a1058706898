"""Actions without a bottom, whose results are those of a well."""

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t, tr
from tests.helpers import (
    CPU,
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
from torchmmc.diagram.wells import end_of_well
from torchmmc.randomness import reseed
from torchmmc.runs.simulation import Simulation
from torchmmc.targets import make_target
from torchmmc.targets.validation import use_single_force
from torchmmc.vacua import escapes
from torchmmc.vacua.sampled.findings import SampledFindings
from torchmmc.vacua.search import Request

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
    hopping = {"cluster_interval": 4} if sampler == "hmc_c" else {}  # HMC seldom gets to the wall
    run = torchmmc.sample(action, sampler, **JOB, **hopping)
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


def abab(n, g):
    """Its well lasts to g = 1/4π at large N (Kazakov and Zinn-Justin, hep-th/9808043)."""

    def formula(phi):
        mixed = phi[:, 0] @ phi[:, 1]
        return n * ((t(phi, 2) / 2 - g * t(phi, 4) / 4).sum(1) - g / 2 * tr(mixed @ mixed))

    return Formula(n, formula, matrices=2)


@pytest.mark.parametrize("seed", [1, slow(2), slow(3), slow(4), slow(5)])
def test_whether_a_well_exists_does_not_depend_on_the_seed(seed):
    """Few scouts last in the first well, and some do in the second."""
    found = torchmmc.sample(abab(8, 0.075), warmup=20, steps=20, seed=seed).summary["search"]
    other = torchmmc.sample(abab(8, 0.075), warmup=20, steps=20, seed=9).summary["search"]
    assert found["escape_rate"] == other["escape_rate"] > 0.02
    with pytest.raises(torchmmc.InputError, match="no metastable well"):
        torchmmc.sample(abab(8, 0.079), seed=seed)


@pytest.mark.slow
def test_the_end_of_a_well_has_an_honest_error_and_points_beyond_it_have_not_failed(
    monkeypatch, caplog
):
    """The walkers get other random numbers for each diagram."""
    ends = []
    for seed in range(8):
        monkeypatch.setattr(escapes, "reseed", lambda g, _, *n, own=seed: reseed(g, own, *n))
        found = torchmmc.phase_diagram(lambda g: abab(8, g), g=(0.06, 0.09), seed=seed)
        (end,) = (row for row in found["limits"] if row["criterion"] == "end of the well")
        ends.append((end["g"], end["error"]))
        assert {row["phase"] for row in found["points"]} == {"unbounded"}
        assert all((row["g"] < 0.08) >= bool(row["metastable"]) for row in found["points"])
    places, errors = np.array(ends).T
    print(places, errors)
    assert 0.4 < places.std(ddof=1) / errors.mean() < 1.6 and "failed" not in caplog.text
    assert abs(places.mean() - 1 / (4 * np.pi)) < 0.005


@pytest.mark.parametrize("sizes", [(1, 1e14), (1e14, 1e14)])
def test_scouts_whose_forces_overflow_do_not_spoil_the_search_for_symmetries(sizes):
    target = make_target(abab(3, 0.07), CPU)
    use_single_force(target, target.finite_probes)
    points = target.space.pack(target.finite_probes)
    found = SampledFindings(target, Request(1, 1))
    found.begin_watching(torch.stack([size * x for size, x in zip(sizes, points, strict=False)]))
    assert len(found.symmetry.elements) >= 8


def test_the_end_of_a_well_is_where_the_rate_of_escapes_reaches_its_limit():
    rates = {x: escapes.MOST_RATE * np.exp((x - 0.53) / 0.1) for x in (0.5, 0.45, 0.3, 0.0)}
    place, error = end_of_well({x: (r, r / 10) for x, r in rates.items()}, 0.52, 0.02)
    assert place == pytest.approx(0.53, abs=0.003) and error == pytest.approx(0.022, abs=0.002)
    assert end_of_well(dict.fromkeys(rates), 0.52, 0.02) is None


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
