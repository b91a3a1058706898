"""The supersymmetric models at a point, at default settings.

The values at N = 3 are from long chains of an independent code, and those at N = 2 from quadrature.
"""

import math

import pytest

import torchmmc
from tests import fermions, formulas
from tests.helpers import pull
from torchmmc import PolarisedIkkt, SusyYangMills

pytestmark = pytest.mark.slow


def apart(estimate, mean, error=0.0):
    return abs(estimate["mean"] - mean) / math.hypot(estimate["error"], error)


def sampled(action, **options):
    run = torchmmc.sample(action, seed=1, **options)
    print({key: run.summary[key] for key in ("observables", "sign", "seconds", "warnings")})
    return run


@pytest.mark.parametrize(
    ("matrices", "m2", "action"),
    [(4, 0.34930, 1.47430), (6, 0.28652, 2.30478), (10, 0.22363, 3.93407)],
)
def test_two_colours(matrices, m2, action):
    run = sampled(SusyYangMills(2, 1, matrices))
    assert pull(run, "m2", m2) < 4 and pull(run, "bosonic_action", action) < 4
    assert run.summary["sign"] is None and run.summary["warnings"] == []


@pytest.mark.parametrize(
    ("matrices", "mass", "quenched", "sign", "m2"),
    [
        (6, 1, (0.3744, 0.0006), (0.9581, 0.0015), (0.3751, 0.0006)),
        (10, 0, (0.3525, 0.0027), (0.734, 0.025), (0.367, 0.003)),
    ],
)
def test_three_colours(matrices, mass, quenched, sign, m2):
    def virial(phi):
        return 2 * formulas.susy_bosonic(phi, 3, 0) + 2 * formulas.susy_bosonic(phi, 3, mass)

    run = sampled(SusyYangMills(3, mass, matrices), observables={"virial": virial})
    summary, exact = run.summary, 2 * (matrices - 1) * 8
    assert apart(summary["phase_quenched"]["m2"], *quenched) < 4 and pull(run, "m2", *m2) < 4
    assert apart(summary["sign"], *sign) < 4
    assert pull(run, "virial", exact) < 4 and apart(summary["phase_quenched"]["virial"], exact) < 4


def test_three_matrices_have_no_means_at_even_n():
    summary = sampled(SusyYangMills(2, 1, 3)).summary
    assert apart(summary["sign"], 0) < 4 and summary["observables"]["m2"]["mean"] is None


@pytest.mark.parametrize("omega", [2, 3, 4, 5, 7])
def test_polarised_ikkt_follows_its_exact_curve(omega):
    assert fermions.localised(5) == pytest.approx(3.23821, abs=2e-5)
    run = sampled(PolarisedIkkt(2, omega))
    assert pull(run, "bosonic_action", fermions.localised(omega)) < 4
    assert run.summary["converged"]


def test_the_scaling_identity_of_polarised_ikkt_at_three_colours():
    def slope(phi):
        """That of Re S, as all matrices grow."""
        return (model(1.0001 * phi) - model(0.9999 * phi)).real / 2e-4

    run = sampled(model := PolarisedIkkt(3, 5), steps=600, keep_matrices=5)
    run.measure(slope=slope)
    assert apart(run.summary["phase_quenched"]["slope"], 10 * 8) < 4
