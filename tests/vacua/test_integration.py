import numpy as np
import pytest

from torchmmc.vacua.weights.integration import controlled, log_nodes, variance_of_mean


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
