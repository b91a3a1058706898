"""Classical minima, which are sought at every size."""

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t, tr
from tests.helpers import CPU, Crash, Formula, assert_same_draws, fail_at, warned
from tests.vacua.random_actions import random_action
from torchmmc.targets import make_target
from torchmmc.vacua.audit import algebras, classical
from torchmmc.vacua.audit.classical import ClassicalMinima
from torchmmc.vacua.audit.ground import Ground
from torchmmc.vacua.audit.lbfgs import minimised


def myers(x, alpha, mass2=0.0):
    """tr(−¼ [X_a, X_b]² + (2i/3) alpha ε XXX + mass2 X²/2), with no hint at its spheres."""
    products = 1j * x.roll(-1, -3) @ x.roll(-2, -3)
    curls = products + products.mH
    return (tr(curls @ curls) / 2 + 2 / 3 * alpha * tr(curls @ x) + mass2 / 2 * t(x, 2)).sum(-1)


def test_each_descent_of_a_batch_reaches_its_own_minimum(generator):
    stiffness = torch.logspace(2, 4, 6, dtype=torch.float64)
    centres = torch.randn(5, 6, generator=generator, dtype=torch.float64)

    def objective(x, rows):
        values = (stiffness * (x - centres[rows]) ** 2).sum(1) / 2
        return values.where(x[:, 0] < 50, torch.inf), stiffness * (x - centres[rows])

    starts = torch.tensor([1, 10, -100, 40, 60.0]).double()[:, None].expand(-1, 6).clone()
    ends, values = minimised(objective, starts, 100)
    assert (values[:4] < 1).all() and (ends - centres)[:4].abs().max() < 0.15
    assert values[4] == torch.inf and torch.equal(ends[4], starts[4])


@pytest.mark.parametrize("n", [2, 3, 7, 12, 21])
def test_the_spans_are_orthonormal_and_hold_the_unit_matrix(n):
    for span in algebras.spans(n):
        assert torch.allclose(span @ span.T, torch.eye(len(span)).double())
        assert torch.allclose(span[0].view(n, n) * n**0.5, torch.eye(n).double())
    assert len(algebras.spans(n)[0]) == 4
    assert n < 4 or max(map(len, algebras.spans(n))) in (16, 17)  # u(4), and what it leaves free


class Found:
    """Findings that know one point, near zero."""

    spent = False

    def __init__(self, action, generator):
        self.ground = Ground(target := make_target(action, CPU), None)
        self.known = 0.3 * torch.randn(1, *target.space.shape, generator=generator).double()

    def can_be_audited(self):
        return True

    def known_points(self):
        return self.known

    def follow_minima(self, ends):
        self.lowest = float(self.ground.energy(ends)[0])
        return []


def lowest_minimum(action, generator):
    task, found = ClassicalMinima(), Found(action, generator)
    while task.advance(found, 0.5, generator):
        pass
    return found.lowest


@pytest.mark.parametrize("number", [2, 3, pytest.param(1, marks=pytest.mark.slow)])
def test_a_hidden_background_is_the_lowest_minimum(number, generator):
    action, exact = random_action(number, "fuzzy")
    thermal = exact["action"] - lowest_minimum(action, generator) / action.N**2
    assert 0.9 < thermal < action.matrices / 2


def test_a_clock_and_a_shift_are_found(generator):
    """Two unitary matrices that commute have S = 1e4 · N |1 − q|², which is 32,000."""

    def formula(x):
        u, v, unit = x[:, 0] + 1j * x[:, 1], x[:, 2] + 1j * x[:, 3], torch.eye(12, dtype=x.dtype)
        parts = u @ v - np.exp(2j * np.pi / 12) * v @ u, u @ u.mH - unit, v @ v.mH - unit
        return 1e4 * sum(tr(part @ part.mH) for part in parts)

    assert lowest_minimum(Formula(12, formula, matrices=4), generator) < 10


def test_hopping_reaches_a_minimum_in_no_algebra(generator, monkeypatch):
    monkeypatch.setattr(classical, "spans", lambda n: [algebras.spans(n)[0][:1]])
    action = Formula(8, lambda x: myers(x, 4, 6.6), matrices=3, traceless=True)
    assert lowest_minimum(action, generator) < -50


def test_a_run_names_the_cheaper_audit_and_resumes_within_it(tmp_path, monkeypatch):
    """Annealing costs more than these steps pay for."""
    action = Formula(8, lambda x: 4 * myers(x, 4, 6.6), matrices=3, traceless=True)
    job = {"seed": 1, "warmup": 20, "steps": 20, "chains": 2}
    monkeypatch.setattr("torchmmc.vacua.audit.audit._SECONDS_PER_STEP", 1e-6)
    whole = torchmmc.sample(action, **job)
    search = whole.summary["search"]
    assert (search["audit"], search["audit_method"]) == ("found more", "classical minima")
    assert whole.summary["observables"]["m2"]["mean"] == pytest.approx(2.8366**2 * 63 / 12, 0.02)
    with monkeypatch.context() as patch, pytest.raises(Crash):
        fail_at(patch, ClassicalMinima, "advance", 2)
        torchmmc.sample(action, folder=tmp_path, checkpoint_seconds=1e-6, **job)
    assert_same_draws(torchmmc.sample(action, folder=tmp_path, **job), whole)


@pytest.mark.slow
def test_an_action_that_falls_only_where_matrices_do_not_commute_gets_walls():
    def formula(x):
        return 50 * t(x, 2).sum(1) + myers(x, 1.5) - myers(x, 0)

    run = torchmmc.sample(Formula(4, formula, matrices=3), seed=1, steps=200)
    assert warned(run, "metastable") and np.isfinite(run.samples["m2"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_the_sphere_of_a_myers_model_that_offers_no_starts(seed):
    """At one loop S/N² = 3/4 − α⁴φ³/24, with φ³(1 − φ) = 2/α⁴. The matrix phase has +0.68."""
    action = Formula(24, lambda x: 24 * myers(x, 2.6 / 24**0.5), matrices=3, traceless=True)
    run = torchmmc.sample(action, seed=seed)
    assert run.summary["observables"]["action"]["mean"] == pytest.approx(-0.874, abs=0.01)


@pytest.mark.slow
def test_the_errors_of_the_weights_of_large_matrices_match_their_scatter():
    action = torchmmc.Myers(16, 2.27)
    found = [torchmmc.find_vacua(action, seed=k, search_steps=400) for k in range(16)]
    pairs = [sorted(each[:2], key=lambda vacuum: vacuum["free_energy"]) for each in found]
    leads = np.array([one["log_weight"] - other["log_weight"] for one, other in pairs])
    errors = np.array([np.hypot(*(v["log_weight_error"] for v in pair)) for pair in pairs])
    pulls = (leads - np.average(leads, weights=errors**-2)) / errors
    print(leads, errors, pulls.std(ddof=1))
    assert 0.55 < pulls.std(ddof=1) < 1.45
