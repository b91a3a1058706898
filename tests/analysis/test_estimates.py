from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from torchmmc.analysis.convergence import effective_size, r_hat
from torchmmc.analysis.derived import DERIVED, definition, value_of
from torchmmc.analysis.draws import VACUUM, MemoryDraws
from torchmmc.analysis.estimates import estimate
from torchmmc.analysis.estimator import Estimator
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.vacua.vacua import Vacua

ONE_SIGMA = 0.6827


def autoregressive(random, shape, rho):
    """Stationary, with mean 0, variance 1 and τ_int = (1 + ρ) / 2(1 − ρ)."""
    noise = random.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise)


def assert_calibrated(within):
    assert abs(np.mean(within) - ONE_SIGMA) < 4 * np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / len(within))


@pytest.mark.parametrize("rho", [0.0, 0.6, 0.995, -0.9])
@pytest.mark.parametrize("shape", [(2, 8), (2, 9), (3, 11), (5, 14), (4, 101), (8, 1000)])
def test_ess_and_r_hat_are_arvizs(shape, rho):
    for seed in range(20):
        series = autoregressive(np.random.default_rng(seed), shape, rho)
        series = (series if seed % 4 else series.round(1)) + np.arange(shape[0])[:, None] * (
            seed > 15
        )
        assert effective_size(series) == pytest.approx(array_stats.ess(series, method="mean"))
        assert r_hat(series) == pytest.approx(array_stats.rhat(series))


@pytest.mark.parametrize("rho", [0.0, 0.8, -0.4])
def test_errors_and_autocorrelation_times_are_calibrated(rho):
    runs = autoregressive(np.random.default_rng(0), (400, 4, 2000), rho)
    results = [estimate([run], 4, 2000) for run in runs]
    assert_calibrated([abs(result["mean"]) < result["error"] for result in results])
    taus = [result["tau_int"] for result in results]
    # ArviZ's estimate errs on the safe side by a few percent.
    assert np.mean(taus) == pytest.approx((1 + rho) / (2 * (1 - rho)), rel=0.05)


def test_a_long_series_is_blocked_without_changing_the_result():
    series = 1e6 + autoregressive(np.random.default_rng(0), (4, 300_000), 0.8)
    result = estimate(np.array_split(series, 37, axis=1), *series.shape)
    assert result["mean"] == pytest.approx(series.mean(), abs=1e-8)
    assert result["error"] == pytest.approx(np.sqrt(9 / series.size), rel=0.03)


def test_what_cannot_be_known_is_none():
    assert estimate([np.ones((2, 50))], 2, 50)["error"] is None
    assert estimate([np.array([[1.0, 2.0]])], 1, 2)["error"] is None
    assert estimate([np.full((2, 50), np.inf)], 2, 50)["mean"] is None


def test_one_drifting_chain_disagrees_with_itself():
    assert estimate([np.linspace(0, 1, 100)[None]], 1, 100)["r_hat"] > 1.5


def derived_of(samples, n):
    draws = MemoryDraws()
    draws.append(samples | {"eigenvalues": np.zeros((*samples["action"].shape, n))})
    estimator = Estimator(draws, Mixture(Occupancy(draws, None, False)))
    return {name: value_of(estimator, definition(name, n, "abs_m1")) for name in DERIVED}


def test_derived_observables_and_their_errors_are_calibrated():
    random = np.random.default_rng(0)
    exact = {"specific_heat": 9, "susceptibility": 9 * (1 - 2 / np.pi), "binder": 0}
    results = []
    for _ in range(300):
        action, m1 = autoregressive(random, (2, 4, 2000), 0.7)
        results.append(derived_of({"action": action + 50, "abs_m1": np.abs(m1)}, n=3))
    for name, value in exact.items():
        assert_calibrated([abs(r[name][0] - value) < r[name][1] for r in results])


@pytest.mark.parametrize(("preview", "doubt"), [(1.0, 0), (5.0, 0.4)])
def test_the_error_covers_a_light_vacuum_whose_edge_alone_the_chains_have_seen(preview, doubt):
    random = np.random.default_rng(0)
    labels = (random.random((4, 1000)) < 0.1).astype(np.int32)
    values = labels + 0.3 * random.normal(size=labels.shape)
    (draws := MemoryDraws()).append({"action": values, VACUUM: labels})
    weights, places = np.log([1, 1 / 9]), np.arange(2.0)
    vacua = Vacua.at_minima(places[:, None], places, weights, np.arange(2), False, [[1]] * 2)
    vacua = replace(vacua, scales=np.ones((2, 1)), draws=[np.zeros((8, 1, 1))] * 2)
    mixture = Mixture(Occupancy(draws, vacua, False))
    whole, _ = mixture.estimates(lambda: [values], np.array([0, preview]))
    assert whole["error"] == pytest.approx(doubt, abs=0.02)


def test_the_error_covers_a_vacuum_without_a_weight_that_the_chains_have_moved_to():
    labels = np.repeat(np.array([[0, 2, 2, 2], [1, 2, 2, 2]], np.int32), 100, 1)
    values = (labels == 2) + 0.01 * np.random.default_rng(0).normal(size=labels.shape)
    (draws := MemoryDraws()).append({"action": values, VACUUM: labels})
    weights, places = np.array([0, -1, np.nan]), np.arange(3.0)
    vacua = Vacua.at_minima(places[:, None], places, weights, np.arange(3), False, [[1]] * 3)
    mixture = Mixture(Occupancy(draws, replace(vacua, allotted=True), False))
    whole, _ = mixture.estimates(lambda: [values])
    assert abs(whole["mean"]) < 0.01 and whole["error"] == pytest.approx(0.75, abs=0.01)
