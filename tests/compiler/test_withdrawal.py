"""A program that turns out wrong takes with it all that came from it."""

import math

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t, tr
from tests.helpers import (
    CPU,
    Formula,
    SpectrumFormula,
    TraceFormula,
    assert_same_draws,
    logged_steps,
    slow,
)
from tests.thermal_circle import Potential
from torchmmc.backends.compilation import Compilation
from torchmmc.backends.compiled import Compiled
from torchmmc.targets import make_target

JOB = {"warmup": 20, "steps": 300, "seed": 1, "init": "zero", "search_steps": 150}


def only_traced(size, height):
    """A shell that the program has and torch has not. No test matrix lies in it."""
    shell = (size > 5.5) & (size < 7)
    return torch.where(shell, height if torch._C._len_torch_dispatch_stack() else 0.0, 0 * size)


def matrices(height):
    return Formula(4, lambda x: 2 * t(x, 2) + only_traced(t(x, 2), height)), "hmc"


def eigenvalues(height):
    return TraceFormula(4, lambda x: 2 * x[..., 2] + only_traced(x[..., 2], height)), "eigen"


def in_time(height):
    def potential(x):
        return t(x[:, 0], 2) / 2 + only_traced(t(x[:, 0], 2), height)

    return Potential(2, potential, sites=4, gauged=False), "hmc"


def never_compiled(monkeypatch):
    monkeypatch.setattr(Compilation, "attempt", lambda self, *_: setattr(self, "reason", "off"))


@pytest.mark.parametrize("height", [math.inf, slow(60.0)])
@pytest.mark.parametrize("make", [matrices, eigenvalues, in_time])
def test_a_wall_that_no_accepted_state_shows_is_found(make, height, monkeypatch):
    run = torchmmc.sample(*make(height), **JOB)
    assert "on the chains" in run.summary["compiled"]
    never_compiled(monkeypatch)
    assert_same_draws(run, torchmmc.sample(*make(height), **JOB))


def test_a_folder_begins_again_and_sets_its_draws_aside(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Compilation, "confirm", lambda *_, **__: None)
        wrong = torchmmc.sample(*matrices(math.inf), folder=tmp_path, **JOB | {"steps": 100})
    for steps in (200, 300):
        run = torchmmc.sample(*matrices(math.inf), folder=tmp_path, **JOB | {"steps": steps})
    never_compiled(monkeypatch)
    assert_same_draws(run, torchmmc.sample(*matrices(math.inf), **JOB))
    assert logged_steps(tmp_path, "m2") == list(range(1, 321))
    aside = [np.load(path)["m2"] for path in sorted(tmp_path.glob("withdrawn/draws/*.npz"))]
    assert np.array_equal(np.concatenate(aside, 1), wrong.samples["m2"])


@pytest.mark.slow
def test_a_search_is_made_again():
    """The program's second well is deeper by 5."""

    def formula(x):
        wells = [t(x - k * torch.eye(2), 2) for k in (-4, 8)]
        deeper = 5.0 * (torch._C._len_torch_dispatch_stack() > 0) * ((tr(x) - 16).abs() < 4)
        return -torch.logaddexp(-wells[0], -wells[1]) - deeper

    found = torchmmc.log_partition(Formula(2, formula), seed=1)
    assert abs(found["log_z"] - math.log(2 * math.pi**2)) < 4 * found["error"] < 2


def test_a_force_that_is_lost_in_single_precision_becomes_double(monkeypatch):
    gradients = Compiled.gradients

    def overflowing(self, x):
        return gradients(self, x) * (self.force_dtype is np.float64 or len(x) == 3)  # the probes

    monkeypatch.setattr(Compiled, "gradients", overflowing)
    action, job = Formula(3, lambda x: t(x, 4)), JOB | {"steps": 10, "init": "random"}
    run = torchmmc.sample(action, "hmc", **job)
    assert run.summary["compiled"] is True
    assert_same_draws(run, torchmmc.sample(action, "hmc", force_precision="double", **job))


@pytest.mark.parametrize("n", [slow(32), slow(56)])
def test_a_determinant_that_overflows_far_out_is_no_fall(n):
    def formula(x):
        return n / 2 * t(x, 2) - 2 * torch.linalg.det(x + 1j * torch.eye(n)).abs().log()

    run = torchmmc.sample(Formula(n, formula), **JOB | {"steps": 10, "search_steps": 100})
    assert not run.summary["search"]["falls"] and run.summary["escapes"] is None


@pytest.mark.parametrize("power", [0, -0.5])
def test_rounding_right_beside_a_wall_withdraws_nothing(power, generator):
    """Far out in HMC's coordinates, the distance to a wall has only a few digits."""
    action = SpectrumFormula(3, lambda x: (x**2 - power * ((x + 0.83) * (1.37 - x)).log()).sum(-1))
    compilation = make_target(action, CPU).reduced.compilation
    free = torch.randn(400, 3, generator=generator, dtype=torch.float64).sort().values
    free[:200, 0], free[200:, 2] = -torch.linspace(5, 45, 200), torch.linspace(5, 45, 200)
    compilation.confirm(free)
    assert compilation.status is True
