"""Whole runs at default settings against known values."""

import numpy as np
import pytest
import torch

import torchmmc
from tests.helpers import pull, slow, warned
from tests.thermal_circle import Potential, free_model, radial_energy, tr
from torchmmc import Bfss


def harmonic(n, mass=1.0, **options):
    return Potential(n, lambda x: n * mass**2 / 2 * tr(x @ x).sum(-1), **options)


# N, matrices, sites and T; R², |P| and R² without a gauge field.
PUBLISHED = {
    (2, 1, 8, 1, "forward"): (0.452494, 0.511, 0.810350),
    (2, 1, 8, 1, "three_point"): (0.423362, 0.511, 0.784622),
    (3, 2, 8, 0.8, "forward"): (0.981320, 0.4274, 1.599155),
    (3, 2, 8, 0.8, "three_point"): (0.897418, 0.4253, 1.523957),
}


def free(keys, gauged, kind=Bfss):
    n, count, sites, temperature, derivative = keys
    options = {"matrices": count, "sites": sites, "temperature": temperature}
    options |= {"derivative": derivative, "gauged": gauged}
    return Bfss(n, mass=1, coupling=0, **options) if kind is Bfss else harmonic(n, **options)


@pytest.mark.parametrize("keys", PUBLISHED)
def test_the_sum_over_the_angles_gives_the_tabulated_values(keys):
    extent, loop, _ = free_model(free(keys, True), points=120)
    found = extent, loop, free_model(free(keys, False))[0]
    assert (np.abs(np.subtract(found, PUBLISHED[keys])) < [1e-6, 6e-4, 1e-6]).all()


def assert_free(action, mass=1.0, **options):
    run, (extent, loop, _) = torchmmc.sample(action, seed=1, **options), free_model(action, mass)
    expected = {"extent": extent, "energy": mass**2 * extent, "primitive_energy": mass**2 * extent}
    for name, value in (expected | ({"polyakov": loop} if action.gauged else {})).items():
        assert pull(run, name, value) < 4, name
    assert run.summary["compiled"] is True and not run.summary["warnings"]


def test_a_users_free_model_with_a_trace_matches_the_sum_over_the_angles():
    options = {"matrices": 2, "sites": 5, "temperature": 2.5, "traceless": (True, False)}
    assert_free(harmonic(3, 2.0, derivative="three_point", **options), 2.0, search=False, warmup=40)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Bfss, Potential])
@pytest.mark.parametrize("gauged", [True, False])
@pytest.mark.parametrize("keys", PUBLISHED)
def test_free_matrices_match_the_sum_over_the_angles(keys, gauged, kind):
    assert_free(free(keys, gauged, kind))


@pytest.mark.slow
@pytest.mark.parametrize("mass", [1e-3, 1e3])
def test_no_scale_is_special(mass):
    assert_free(harmonic(3, mass, matrices=3, sites=12, temperature=0.9 * mass), mass)


@pytest.mark.parametrize("gauged", [slow(True), slow(False)])
def test_an_anharmonic_oscillator_matches_its_transfer_matrix(gauged):
    """At N = 2, tr X⁴ = r⁴/2."""
    action = Potential(
        2, lambda x: tr(x @ x + 3 * x @ x @ x @ x).sum(-1), gauged=gauged, temperature=1.5
    )
    exact = radial_energy(lambda r: r**2 + 1.5 * r**4, 16, 1.5, gauged, 3)
    assert pull(torchmmc.sample(action, seed=1, steps=4000), "energy", exact) < 4


@pytest.mark.slow
@pytest.mark.parametrize("radius", [1.0, 9.0])
def test_the_virial_theorem_is_not_trusted_at_a_wall(radius):
    """The probes see the near wall, and only the draws the far one."""

    def formula(x):
        squares = tr(x @ x).sum(-1)
        return torch.where(squares < radius**2, squares / radius**4, torch.inf)

    action = Potential(2, formula, sites=4, temperature=3 / radius**2)
    run = torchmmc.sample(action, seed=1, init="zero", steps=4000)
    exact = radial_energy(lambda r: r**2 / radius**4, 4, action.temperature, True, radius)
    assert pull(run, "energy", exact) < 4 and not warned(run, "errors apart")


NINE = {
    0: {
        "energy": (7.301, 0.008),
        "extent": (2.3513, 0.0014),
        "polyakov": (0.696, 0.002),
        "myers": (0, 0),
    },
    1: {
        "energy": (7.642, 0.008),
        "extent": (2.2465, 0.0013),
        "polyakov": (0.659, 0.002),
        "myers": (0.02904, 0.00013),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("mu", NINE)
def test_nine_matrices_match_an_independent_chain(mu):
    run = torchmmc.sample(Bfss(4, 9, 8, 1, mu=mu), seed=1)
    print({name: run.summary["observables"][name] for name in NINE[mu]})
    assert max(pull(run, name, *value) for name, value in NINE[mu].items()) < 4
    assert not run.summary["warnings"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "coupling", "sites", "energy", "error"),
    [(2, 1, 16, 2.973, 0.026), (2, 0.5, 24, 2.915, 0.024), (3, 2, 16, 8.275, 0.044)],
)
def test_two_matrices_match_rinaldi_and_others(n, coupling, sites, energy, error):
    """arXiv:2108.02942."""
    action = Bfss(n, 2, sites, 0.3, mass=1, coupling=coupling, derivative="three_point")
    run = torchmmc.sample(action, seed=1)
    print({key: n**2 * run.summary["observables"]["energy"][key] for key in ("mean", "error")})
    assert pull(run, "energy", energy / n**2, error / n**2) < 4
