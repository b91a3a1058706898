"""Weights on the thermal circle beside walls, in a well, and between phases that coexist."""

import math

import numpy as np
import pytest

import torchmmc
from tests.helpers import CPU, Crash, assert_same_draws, fail_at, pull, slow, warned
from tests.thermal_circle import Potential, fermion_means, radial_log_z, tr, two_masses
from tests.vacua.test_classical import myers
from torchmmc.targets import make_target
from torchmmc.vacua.circle import rivalry
from torchmmc.vacua.weights.bridge import Bridge


def lead_of_the_deconfined(vacua):
    confined, deconfined = sorted(vacua, key=lambda vacuum: np.linalg.norm(vacuum["phi"]))
    error = math.hypot(confined["log_weight_error"], deconfined["log_weight_error"])
    return deconfined["log_weight"] - confined["log_weight"], error


@pytest.fixture
def no_paths(monkeypatch):
    monkeypatch.setattr(rivalry, "_first_path", lambda found: None)


@pytest.mark.parametrize("kind", ["wall", slow("step")])
def test_log_z_counts_what_a_wall_or_a_step_cuts_off(kind):
    """The wall lowers log Z by far more than the error, and most of that is in the flux."""
    height = {"wall": math.inf, "step": 12}[kind]

    def formula(x):
        squares = tr(x @ x).sum(-1)
        return squares.where(squares < 0.5, squares + height)

    found = torchmmc.log_partition(Potential(2, formula, sites=4), seed=1)
    reach = 0.5**0.5 * (1 if kind == "wall" else 4)
    exact = radial_log_z(lambda r: r**2 + 12 * (r**2 > 0.5), 4, 1, True, 0, reach, 400)
    print(found, exact)
    assert abs(found["log_z"] - exact) < 4 * found["error"] < 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_wells_are_weighed_beside_a_wall(seed):
    v = np.polynomial.Polynomial([0, 2.2, -24, 0, 12])

    def formula(x):
        squares = tr(x @ x).sum(-1)
        value = 2 * (12 * tr(x @ x @ x @ x) + 2.2 * tr(x)).sum(-1) - 48 * squares
        return value.where(squares < 4, math.inf)

    run = torchmmc.sample(Potential(2, formula, traceless=False), seed=seed)
    assert pull(run, "m1", fermion_means(v, 2, 16, 1, 2)["m1"]) < 4


@pytest.mark.slow
def test_a_mass_far_below_the_temperature_needs_no_weights():
    """Only static matrices count. A scaling of the angles shows that, at this size, the entries
    off the diagonal add as much to the extent as those on it.

    In about two runs of five the search cuts this broad vacuum in two. The chains pass freely.
    """
    action = Potential(3, lambda x: 3e-6 / 2 * tr(x @ x).sum(-1), matrices=2, sites=8)
    run = torchmmc.sample(action, seed=1)
    assert pull(run, "extent", 2 * 4e6 / 9) < 4
    assert np.ptp(run.weights) == 0 and not run.summary["warnings"]


@pytest.mark.slow
def test_frequencies_that_span_a_factor_of_thirty_leave_one_vacuum():
    squares = np.geomspace(1, 30, 3) ** 2

    def formula(x):
        return 3 / 2 * tr(x.new_tensor(np.diag(squares)) @ x @ x).sum(-1)

    run = torchmmc.sample(Potential(3, formula, gauged=False, traceless=False), seed=1)
    modes = (32 * np.sin(np.pi * np.arange(16) / 16))[:, None, None] ** 2
    assert pull(run, "m2", (1 / (modes + np.add.outer(squares, squares) / 2)).sum() / 9) < 4
    assert len(run.summary["vacua"]) == 1


@pytest.mark.parametrize("seed", [1, slow(2), slow(3)])
def test_a_potential_without_a_bottom_stays_in_its_well(seed):
    action = Potential(
        4,
        lambda x: 4 * tr(x @ x / 2 - 0.04 * x @ x @ x @ x).sum(-1),
        sites=8,
        temperature=0.5,
        traceless=False,
    )
    run = torchmmc.sample(action, seed=seed, warmup=100, steps=300)
    exact = fermion_means(lambda x: x**2 / 2 - 0.04 * x**4, 4, 8, 0.5, 2.5)
    assert warned(run, "with walls") and pull(run, "m2", exact["m2"]) < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [(4, 9, 4, (1.2, 3.5), 0), (4, 6, 4, (1.2, 2.6), 1), (3, 9, 3, (1.5, 3), -1)]
)
def test_coexisting_phases_get_the_weights_of_a_sum_over_the_angles(case):
    action, _, exact = two_masses(*case)
    run = torchmmc.sample(action, seed=1)
    assert max(pull(run, name, mean) for name, mean in exact.items()) < 4
    assert run.summary["converged"] and not warned(run, "not weighed")


@pytest.mark.slow
def test_a_bridge_alone_gives_those_weights_with_honest_errors(no_paths):
    action, exact, _ = two_masses(4, 6, 3, (1.2, 3), 1)
    found = [lead_of_the_deconfined(torchmmc.find_vacua(action, seed=k)) for k in range(9)]
    leads, errors = np.array(found).T
    print(leads, errors, exact)
    assert 0.4 < np.sqrt(np.mean(((leads - exact) / errors) ** 2)) < 1.6
    assert abs(leads.mean() - exact) < 4 * errors.mean() / 3 < 0.5


@pytest.mark.slow
def test_a_run_resumes_on_a_bridge(no_paths, tmp_path, monkeypatch):
    action, job = two_masses(4, 6, 3, (1.2, 3), 1)[0], {"seed": 1, "warmup": 20, "steps": 20}
    whole = torchmmc.sample(action, **job)
    for steps in (30, 150):
        with monkeypatch.context() as patch, pytest.raises(Crash):
            fail_at(patch, Bridge, "step", steps)
            torchmmc.sample(action, folder=tmp_path, checkpoint_seconds=1e-6, **job)
    assert_same_draws(torchmmc.sample(action, folder=tmp_path, **job), whole)


@pytest.mark.slow
def test_the_weights_on_a_circle_are_refined_for_a_stated_precision():
    action, _, exact = two_masses(3, 9, 3, (1.2, 3.5), 0)
    run = torchmmc.sample(action, seed=1, absolute_error={"polyakov": 0.03})
    assert run.summary["observables"]["polyakov"]["error"] < 0.03 and run.summary["converged"]
    assert pull(run, "polyakov", exact["polyakov"]) < 4


@pytest.mark.slow
def test_a_sphere_is_found_without_starts():
    """Its classical extent is 802.7, and the vacuum at zero has 7."""
    action = Potential(20, lambda x: 20 * myers(x, 4, 6.6), matrices=3, sites=4, temperature=16)
    run = torchmmc.sample(action, seed=1)
    assert run.summary["observables"]["extent"]["mean"] == pytest.approx(802.7, rel=0.02)
    assert run.summary["converged"]


def test_a_start_far_from_zero_has_a_thermal_kinetic_term(generator):
    space = make_target(Potential(6, lambda x: tr(x @ x).sum(-1), sites=4), CPU).space
    x = 100 * space.site.random(generator, 1)[0]
    start = space.pack(space.from_given(x))
    angles = space.angles(start)[0]
    kinetic = 6 / 2 * (x.abs() ** 2 * (angles[:, None] - angles) ** 2).sum()
    assert 6 < kinetic < 36
