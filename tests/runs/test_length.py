"""A run goes on for as long as its checks, or a stated precision, ask."""

import logging
import math

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t
from tests.helpers import Crash, Formula, assert_same_draws, fail_at, pull, warned
from tests.quadrature import two_by_two_sphere
from torchmmc import InputError, machine
from torchmmc.runs.recorders import Recorder
from torchmmc.runs.simulation import Simulation
from torchmmc.vacua.weights.integration import Integration

GAUSSIAN = Formula(3, lambda phi: 3 * t(phi, 2) / 2)  # m2 is 1
SLOW = {"sampler": "hmc", "step_size": 0.08, "leapfrog_steps": 1, "seed": 1}
PLACE = torch.tensor([[0, 3j], [-3j, 0]])


class TwoWells(torchmmc.Action):
    """They have one shape, and no chain passes between them."""

    SHARE = 1 / (1 + math.e)

    def forward(self, phi):
        near, far = (2 * t(x, 2) + 30 * t(x, 4) for x in (phi, phi - PLACE.to(phi.dtype)))
        return -torch.logaddexp(-near, -far - 1)

    def observables(self, phi):
        return {"far": 1.0 * (t(phi, 2) > 4)}


WELLS = TwoWells(2)


def relative_error(run, name):
    return run.summary["observables"][name]["error"] / run.summary["observables"][name]["mean"]


def test_an_easy_action_takes_the_least_steps():
    run = torchmmc.sample(GAUSSIAN, "hmc", seed=1)
    assert (run.warmup_samples["m2"].shape[1], run.summary["steps"]) == (300, 1000)
    assert run.summary["converged"] and not run.summary["warnings"]


def test_slow_chains_go_on_until_their_errors_can_be_trusted(caplog):
    with caplog.at_level(logging.INFO, "torchmmc"):
        run = torchmmc.sample(GAUSSIAN, **SLOW)
    assert run.summary["steps"] >= 50 * run.summary["observables"]["m2"]["tau_int"] > 1000
    assert run.summary["converged"] and not run.summary["warnings"] and pull(run, "m2", 1) < 4
    assert f"So the run goes on to {run.summary['steps']} steps, for about" in caplog.text


def test_a_run_in_memory_keeps_its_draws_if_further_ones_would_not_fit(monkeypatch):
    def summarised(self, original=Recorder.summarised):
        monkeypatch.setattr(machine, "available_bytes", lambda device: 1000)
        return original(self)

    monkeypatch.setattr(Recorder, "summarised", summarised)
    run = torchmmc.sample(GAUSSIAN, "hmc", seed=1, relative_error={"m2": 1e-4})
    assert run.summary["steps"] == 1000 and warned(run, "give a folder")


def test_a_number_of_steps_is_obeyed_and_the_limit_too():
    fixed = torchmmc.sample(GAUSSIAN, warmup=20, steps=1100, relative_error={"m2": 1e-3}, **SLOW)
    limited = torchmmc.sample(GAUSSIAN, warmup=20, max_steps=1100, **SLOW)
    assert_same_draws(fixed, limited)
    assert (fixed.warmup_samples["m2"].shape[1], fixed.summary["steps"]) == (20, 1100)
    assert not fixed.summary["converged"] and not limited.summary["converged"]
    assert warned(fixed, "should be 0.001") and not warned(fixed, "run.max_steps")
    assert warned(limited, "too short") and warned(limited, "a larger run.max_steps")


def test_warm_up_goes_on_while_the_chains_drift_and_such_a_run_resumes(tmp_path, monkeypatch):
    job = SLOW | {"init": 30 * np.eye(3), "max_steps": 2500, "chains": 4}
    whole = torchmmc.sample(GAUSSIAN, **job)
    assert whole.warmup_samples["m2"].shape[1] > 600 and pull(whole, "m2", 1) < 4
    for calls in (299, 20, whole.warmup_samples["m2"].shape[1] - 319 + 10):
        with monkeypatch.context() as patch, pytest.raises(Crash):
            fail_at(patch, Simulation, "advance", calls)
            torchmmc.sample(GAUSSIAN, folder=tmp_path, checkpoint_seconds=0.02, **job)
    assert_same_draws(torchmmc.sample(GAUSSIAN, folder=tmp_path, **job), whole)


def test_a_stated_precision_is_met_and_confirmed_by_later_draws():
    seen = {"observables": {"row": lambda phi: phi[:, 0].real}, "seed": 1}
    aims = {"relative_error": {"m2": 0.003}, "absolute_error": {"row": 0.004}}
    run = torchmmc.sample(GAUSSIAN, "hmc", **aims, **seen)
    assert 0.001 < relative_error(run, "m2") < 0.003 and pull(run, "m2", 1) < 4
    assert max(run.summary["array_observables"]["row"]["error"]) < 0.004
    assert run.summary["converged"]
    loose = torchmmc.sample(GAUSSIAN, "hmc", relative_error={"m2": 0.5}, **seen)
    assert loose.summary["steps"] == 2000


@pytest.mark.parametrize(
    ("aims", "words"),
    [
        (0.01, "must name its observables"),
        ({"m22": 0.01}, "run.relative_error.m22 is not a key. Did you mean m2"),
        ({"m2": 0}, "greater than 0"),
    ],
)
def test_a_bad_precision_is_refused(aims, words):
    with pytest.raises(InputError, match=words):
        torchmmc.sample(GAUSSIAN, relative_error=aims)


@pytest.mark.slow
def test_a_whole_sweep_resumes_to_a_precision(cli, tmp_path):
    sweep = "-m sampler=eigen model.N=4 model.g=-1,1 run.seed=1 run.steps=50 hydra.sweep.dir=s"
    assert cli(sweep)[0] == 0 == cli("resume s run.relative_error={m2:4e-3}")[0]
    for job in "01":
        run = torchmmc.load(tmp_path / "s" / job)
        assert relative_error(run, "m2") < 4e-3 and run.summary["converged"]
        assert run.config["run"]["relative_error"] == {"m2": 4e-3}
    code, _, err = cli("resume s/0 run.relative_error={m5:1}")
    assert code == 2 and "m5 is not a key" in err
    assert torchmmc.load(tmp_path / "s/0").summary["status"] == "finished"


def test_weights_that_set_the_error_are_refined_and_that_resumes(tmp_path, monkeypatch):
    first = torchmmc.sample(WELLS, seed=1, folder=tmp_path / "a")
    before = first.summary["observables"]["far"]
    assert before["weight_error"] > 0.9 * before["error"]
    job = {"seed": 1, "absolute_error": {"far": before["error"] / 1.5}}
    run = torchmmc.sample(WELLS, folder=tmp_path / "a", **job)
    assert run.summary["converged"] and pull(run, "far", WELLS.SHARE) < 4
    assert run.summary["search"]["steps"] > first.summary["search"]["steps"]
    estimate = torchmmc.load(tmp_path / "a").estimate(lambda x: x, "far")
    assert estimate["error"] == pytest.approx(run.summary["observables"]["far"]["error"])

    torchmmc.sample(WELLS, seed=1, folder=tmp_path / "b")
    with monkeypatch.context() as patch, pytest.raises(Crash):
        fail_at(patch, Integration, "step", 130)
        torchmmc.sample(WELLS, folder=tmp_path / "b", checkpoint_seconds=0.05, **job)
    again = torchmmc.sample(WELLS, folder=tmp_path / "b", **job)
    np.testing.assert_array_equal(again.weights, run.weights)


def test_a_number_of_search_steps_is_obeyed_where_the_weights_set_the_error():
    run = torchmmc.sample(
        WELLS, seed=1, search_steps=300, relative_error={"far": 1e-4}, max_steps=3000
    )
    assert warned(run, "raise sampler.search_steps") and not run.summary["converged"]
    assert run.summary["search"]["steps"] < 400 and run.summary["steps"] == 2000


@pytest.mark.slow
@pytest.mark.parametrize("case", ["one vacuum", "weights", "tunnelling"])
def test_the_pulls_at_a_stated_precision_have_a_spread_of_one(case):
    if case == "tunnelling":
        action, aim = torchmmc.FuzzySphere(2, -30, 20, 1), 0.01
        name, exact = "abs_m1", two_by_two_sphere(-30, 20, 1)[1]
    elif case == "weights":
        action, aim = WELLS, 0.07
        name, exact = "far", WELLS.SHARE
    else:
        action, aim, name, exact = GAUSSIAN, 0.003, "m2", 1
    pulls = []
    for seed in range(1, 31):
        run = torchmmc.sample(action, seed=seed, relative_error={name: aim})
        assert run.summary["converged"] and relative_error(run, name) <= aim
        found = run.summary["observables"][name]
        pulls.append((found["mean"] - exact) / found["error"])
    print(np.mean(pulls), np.std(pulls, ddof=1))
    assert 0.7 < np.std(pulls, ddof=1) < 1.3 and abs(np.mean(pulls)) < 4 / math.sqrt(30)
