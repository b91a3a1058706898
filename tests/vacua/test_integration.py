import numpy as np
import pytest
import torch

from torchmmc.vacua.weights.priority import neediest
from torchmmc.vacua.weights.series import centred, controlled, log_nodes, variance_of_mean
from torchmmc.vacua.weights.steps import has_step


def test_the_nodes_integrate_a_function_with_exponential_tails():
    nodes, weights = log_nodes(-4, 4, 14, 32)
    assert weights @ (1 / np.cosh(nodes - 1)) == pytest.approx(np.pi, abs=1e-4)


def test_control_variates_take_out_what_they_explain_and_hide_no_noise():
    random = np.random.default_rng(0)
    controls, noise = random.normal(size=(400, 40, 4)), random.normal(size=(400, 40))
    series = controlled(30 * controls[..., 0] + noise, controls)
    assert 1 < series.std() < 1.2
    assert series.mean(1).var() / variance_of_mean(series).mean() < 1 + 4 * (2 / 400) ** 0.5


def test_the_variance_of_a_mean_allows_for_autocorrelation():
    series = np.random.default_rng(0).normal(size=(1000, 300))
    for draw in range(1, 300):
        series[:, draw] += 0.7 * series[:, draw - 1]
    ratio = series.mean(1).var() / variance_of_mean(series).mean()
    assert abs(ratio - 1) < 4 * (2 / 1000) ** 0.5


def test_a_control_variate_whose_mean_is_not_zero_is_dropped():
    controls = np.random.default_rng(0).normal(size=(64, 100, 3))
    controls[:12, :, 1] += 0.4
    kept, possible = centred(controls)
    assert not possible[:12].any() and kept[32:].all()


def test_a_control_variate_that_chance_may_have_moved_is_dropped_with_a_doubt():
    controls = np.random.default_rng(0).normal(size=(64, 100, 3))
    controls[:12, :, 1] += 0.22 - controls[:12, :, 1].mean(1, keepdims=True)
    kept, possible = centred(controls)
    assert not kept[:12].any() and possible.all()


@pytest.mark.parametrize(
    ("term", "found"),
    [(lambda r: 0.1 * (r > 2), True), (lambda r: 5 * (r - 2).abs(), False), (torch.exp, False)],
)
def test_a_step_is_told_from_a_kink_and_a_steep_rise(term, found):
    ends = torch.tensor([[1.0, 2.0], [0.5, 0.5]], dtype=torch.float64)
    steps = has_step(lambda x: (r := x.square().sum(1)) + term(r), 0 * ends[:1], ends)
    assert steps.tolist() == [found, False]


@pytest.mark.parametrize(("errors", "chosen"), [([9, 0.3], 0), ([0.3, 9], 1), ([2, 2], None)])
def test_a_wild_weight_that_may_decide_a_diagrams_point_is_refined(errors, chosen):
    log_z, steps = np.array([0.0, -20.0]), np.array([40, 40])
    assert neediest(log_z, np.array(errors), steps, steps > 0, rough=True) == chosen
