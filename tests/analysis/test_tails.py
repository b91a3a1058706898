import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchmmc
from tests.formulas import t, tr
from tests.helpers import CPU, Formula, SpectrumFormula, TraceFormula, pull, slow, warned
from torchmmc.analysis.tails import right_tail
from torchmmc.hermitian import pack, random_hermitian
from torchmmc.targets import make_target
from torchmmc.targets.observables import Observer
from torchmmc.vacua.tails import tail_shapes

JOB = {"warmup": 60, "steps": 100, "seed": 1, "search_steps": 150}


def cauchy(n, a):
    """The density falls as λ^(−p), with p = 2a − 2(n − 1)."""
    return SpectrumFormula(n, lambda x: a * torch.log1p(x**2).sum(-1))


def quoted(run, key):
    return [name for name, each in run.summary["observables"].items() if each[key] is not None]


@pytest.mark.parametrize(
    ("action", "means", "errors"),
    [
        (cauchy(4, 4), "", ""),
        (cauchy(3, 4), "m1 m2 abs_m1", "m1 abs_m1"),
        slow(cauchy(3, 5.5), "m1 m2 m3 m4 abs_m1", "m1 m2 abs_m1"),
        # All eigenvalues go out together, with p = 2a − (N² − 1) = 4, more easily than one.
        (TraceFormula(3, lambda x: 6 * torch.log1p(x[..., 2])), "m1 m2 abs_m1", "m1 abs_m1"),
        slow(Formula(2, lambda phi: 2.5 * torch.log1p(t(phi, 2))), "", ""),
    ],
)
def test_the_power_of_the_tail_decides_which_moments_are_quoted(action, means, errors):
    run = torchmmc.sample(action, **JOB)
    assert quoted(run, "mean") == ["free_energy", "action", *means.split()]
    assert quoted(run, "error") == ["free_energy", "action", *errors.split()]
    assert warned(run, "tails of m4")


@pytest.mark.slow
def test_a_traceless_matrix_has_one_dimension_less_to_go_out_in():
    """In three dimensions p = 2a − 2 = 4, and m2 has the shape 2 / (p − 1)."""
    action = Formula(2, lambda phi: 3 * torch.log1p(t(phi, 2)), traceless=True)
    m2 = torchmmc.sample(action, **JOB).summary["observables"]["m2"]
    assert m2["pareto_k"] == pytest.approx(2 / 3, abs=0.01) and m2["mean"] and not m2["error"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_a_mean_that_does_not_exist_is_not_quoted_at_default_settings(seed):
    assert "abs_m1" not in quoted(torchmmc.sample(cauchy(4, 4), seed=seed), "mean")


@pytest.mark.parametrize(
    ("action", "power"),
    [
        (torchmmc.SusyYangMills(2, 0), 3),  # Krauth and Staudacher, hep-th/9902113
        (torchmmc.SusyYangMills(4, 0), 3),
        (torchmmc.Commutator(4, 3, 0, 0, 1), 4),  # 2N(D − 2) − 3D + 5, from the same
        (torchmmc.Commutator(4, 6, 0, 0, 2), 19),
        (torchmmc.Commutator(4, 3, 1e-6, 0, 1), None),
        (torchmmc.SusyYangMills(3, 1), None),
    ],
)
def test_the_tail_along_a_valley_of_commuting_matrices(action, power, generator):
    target = make_target(action, CPU)
    draw = pack(random_hermitian(generator, target.space.shape)) / 2
    shapes = tail_shapes(Observer(target), target, draw)
    assert shapes.get("m2", 0) == pytest.approx(2 / (power - 1) if power else 0, rel=0.01)
    assert not shapes.keys() & {"action", "free_energy", "bosonic_action"}


def test_a_users_observables_are_judged_by_their_growth():
    observables = {
        "norm": lambda phi: t(phi, 2).sqrt(),
        "bounded": lambda phi: torch.tanh(tr(phi)),
        "both": lambda phi: torch.stack([tr(phi), torch.atan(tr(phi))], 1),
    }
    run = torchmmc.sample(cauchy(3, 3), "eigen", observables=observables, **JOB)
    assert quoted(run, "mean") == ["free_energy", "action", "bounded"]
    assert pull(run, "bounded", 0) < 4
    heavy, light = run.summary["array_observables"]["both"]["mean"]
    assert heavy is None and abs(light) < 1


@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.slow
def test_a_bounded_observable_has_a_mean_however_skewed(seed):
    """tr Φ is a standard normal."""
    rare = {"x": lambda phi: torch.sigmoid(4 * (tr(phi) - 3.5))}
    run = torchmmc.sample(torchmmc.Polynomial(4, [0, 0.5]), "eigen", observables=rare, seed=seed)
    exact = norm.expect(lambda x: 1 / (1 + np.exp(4 * (3.5 - x))), lb=-10, ub=10)
    assert pull(run, "x", exact) < 4 and not warned(run, "tails of x")


def test_a_chain_that_lingers_does_not_make_a_tail():
    """k = 0.3 in every set. With each draw repeated, a fit that counts them all is often wrong."""
    random, everything = np.random.default_rng(0), np.ones((8, 1000), bool)
    lingering = [np.repeat(random.random((8, 100)) ** -0.3, 10, 1) for _ in range(60)]
    jitter = 1 + 1e-3 * random.random((8, 1000))
    assert sum(right_tail(values * jitter, everything) > 0 for values in lingering) <= 2
    assert right_tail(np.repeat(random.random((8, 250)) ** -1.5, 4, 1) * jitter, everything) > 1
