"""Scalars, arrays and functions of means get their errors in one way."""

import logging
import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import norm

import torchmmc
from tests.formulas import t, tr
from tests.helpers import pull, warned
from torchmmc.analysis.derived import DERIVED
from torchmmc.analysis.draws import MemoryDraws
from torchmmc.analysis.summary import outline, summarise
from torchmmc.runs.contents import Contents
from torchmmc.runs.run import make_run

RATES = torch.tensor([0.5, 1, 4, 6], dtype=torch.float64)
PLACES = torch.tensor([1, 3.5, 7, 12], dtype=torch.float64)


def run_of(**series):
    """A finished run with these draws."""
    shape = next(iter(series.values())).shape[:2]
    usual = {"action": np.random.default_rng(1).normal(size=shape)}
    (draws := MemoryDraws()).append(usual | series | {"eigenvalues": np.zeros((*shape, 2))})
    config = {"sampler": {"name": "hmc"}, "run": {"chains": shape[0]}}
    record = {"config": config, "even": False, "shape": [2, 2]}
    summary = summarise(outline("finished", shape[1], {}), record, draws, None)
    return make_run(Contents(record, summary, draws, None), MemoryDraws())


def slow_series(rho, shape=(8, 1000), seed=0):
    return lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=shape))


@pytest.fixture(scope="module")
def gaussian(tmp_path_factory):
    """tr Φ is a standard normal. The run is read back from its folder."""
    observables = {
        "exponentials": lambda phi: (tr(phi)[:, None] * RATES).exp(),
        "steepest": lambda phi: (tr(phi) * RATES[-1]).exp(),
        "bins": lambda phi: (-8 * (tr(phi)[:, None] - PLACES) ** 2).exp(),
        "cut": lambda phi: torch.where(tr(phi) > 3, (5 * tr(phi)).exp(), 0),
        "counts": lambda phi: (tr(phi)[:, None] > PLACES).double(),
        "powers": lambda phi: torch.stack([tr(phi) ** 8, tr(phi) ** 24], 1),
        "pole": lambda phi: 1 / tr(phi) ** 2,
    }
    job = {"seed": 1, "observables": observables, "folder": tmp_path_factory.mktemp("run")}
    return torchmmc.sample(torchmmc.Polynomial(3, [0, 0.5]), "eigen", cluster_interval=128, **job)


@pytest.mark.parametrize(
    ("name", "exact", "quoted"),
    [
        ("exponentials", np.exp(RATES.numpy() ** 2 / 2), 2),
        ("bins", np.exp(-8 * PLACES.numpy() ** 2 / 17) / 17**0.5, 2),
        ("counts", norm.sf(PLACES), 1),
        ("powers", [105, math.prod(range(1, 24, 2))], 1),
    ],
)
def test_each_entry_of_an_array_is_right_or_withheld(gaussian, name, exact, quoted):
    listed, estimated = gaussian.summary["array_observables"][name], gaussian.estimate(abs, name)
    mean, error = (np.array(listed[key], float) for key in ("mean", "error"))
    assert np.isfinite(error[:quoted]).all() and np.isnan(error[-1])
    assert not (np.abs(mean - exact) > 4 * error).any()
    np.testing.assert_allclose(gaussian.estimate(lambda x: x, name)["error"], error, rtol=1e-6)
    np.testing.assert_allclose(estimated["mean"], mean)


@pytest.mark.parametrize("name", ["steepest", "cut", "pole"])
def test_draws_can_fail_to_give_a_mean_but_cannot_show_that_there_is_none(gaussian, name):
    assert gaussian.summary["observables"][name]["mean"] is None
    assert warned(gaussian, f"tails of {name} reach too far") and not warned(gaussian, "to have")
    assert math.isnan(gaussian.estimate(lambda a, b: a + b, name, "m2")["mean"])
    assert math.isnan(gaussian.estimate(lambda a, b: a[-1] + b, "bins", "m2")["mean"])
    assert gaussian.estimate(lambda a, b: b, name, "m2")["error"] > 0
    assert math.isnan(gaussian.estimate("susceptibility", order_parameter=name)["error"])


def test_a_scalar_an_entry_and_a_function_of_slow_chains_have_one_error_and_one_warning(caplog):
    x = slow_series(0.995)
    run = run_of(scalar=x, array=np.stack([slow_series(0), x], 2))
    error = run.summary["observables"]["scalar"]["error"]
    assert error > 0.7 * x.mean(1).std(ddof=1) / 8**0.5
    assert run.summary["array_observables"]["array"]["error"][1] == pytest.approx(error)
    assert warned(run, "(scalar, array)")
    with caplog.at_level(logging.WARNING):
        assert run.estimate(lambda s: 3 * s, "scalar")["error"] == pytest.approx(3 * error)
    assert "too short" in caplog.text


def test_the_error_of_a_ratio_of_correlated_means_is_calibrated():
    pulls = []
    for seed in range(100):
        x, noise = slow_series(0.9, (2, 4, 1000), seed)
        found = run_of(a=6 + 2 * x + noise / 10, b=3 + x).estimate(np.divide, "a", "b")
        pulls.append((found["mean"] - 2) / found["error"])
    assert abs(np.sqrt(np.mean(np.square(pulls))) - 1) < 4 / 200**0.5


@pytest.mark.parametrize("function", [lambda x: 1 / x, math.log, np.sqrt])
@pytest.mark.parametrize("errors", [0.3, 1, 2.5])
def test_a_function_that_is_singular_within_the_errors_has_none(function, errors, caplog):
    x = slow_series(0)
    run = run_of(x=x - x.mean() + errors / x.size**0.5, far=x + 1)
    assert math.isnan(run.estimate(function, "x")["error"]) and "pole" in caplog.text
    assert run.estimate(function, "far")["error"] < 0.02


def test_a_function_with_no_slope_has_the_error_of_its_curvature():
    x = slow_series(0)
    run = run_of(x=x - x.mean() + 1e-6)
    error = run.summary["observables"]["x"]["error"]
    assert run.estimate(np.square, "x")["error"] == pytest.approx(2**0.5 * error**2, rel=0.01)


def test_what_never_varied_has_no_error_and_takes_none_away():
    run = run_of(never=np.zeros((8, 1000)), x=slow_series(0))
    assert math.isnan(run.estimate(lambda p, x: p * x, "never", "x")["error"])
    assert run.estimate(lambda p, x: x - p**2, "never", "x")["error"] > 0
    with pytest.raises(torchmmc.InputError, match="names of its observables"):
        run.estimate(abs, run.samples["x"] ** 2)


@pytest.mark.slow
def test_moments_under_a_mass_term_have_means_however_their_draws_look():
    """Without Y, the gap d of X has the weight d² exp(−d²/2)/(1 + 10⁴d²): m2 = (1 + ⟨d²⟩)/4."""
    own = {"own": lambda phi: t(phi[:, 0], 2) / 2}
    run = torchmmc.sample(torchmmc.Commutator(2, 2, 1, 0, 1e4), observables=own, seed=1)
    assert pull(run, "m2", 0.50312) < 4 and pull(run, "own", 0.50312) < 4
    assert not warned(run, "tails of")


@pytest.mark.slow
def test_rare_visits_to_a_second_phase_are_no_heavy_tail():
    run = torchmmc.sample(torchmmc.FuzzySphere(16, -32.5, 409.6), steps=12000, seed=1, threads=1)
    assert all(each["error"] for each in run.summary["observables"].values())
    assert np.isfinite([list(run.estimate(name).values()) for name in DERIVED]).all()


def test_a_vacuum_that_no_chain_visits_enters_every_error_alike():
    action = torchmmc.Dirac10(30, -3.3)
    own = {"both": lambda phi: torch.stack([tr(phi).abs() / 30, t(phi, 2)], 1)}
    job = {"warmup": 30, "steps": 60, "seed": 1, "init": np.diag([-0.9] * 2 + [0.5] * 28)}
    run = torchmmc.sample(action, "hmc", observables=own, **job)
    error = run.summary["observables"]["abs_m1"]["error"]
    assert error > 2 * run.samples["abs_m1"].mean(1).std() / 8**0.5
    assert run.summary["array_observables"]["both"]["error"][0] == pytest.approx(error)
    assert run.estimate(lambda x: x[0], "both")["error"] == pytest.approx(error)
