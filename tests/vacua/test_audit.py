"""The audit, and what a run does about vacua that its search has missed."""

import logging
import math
import re

import numpy as np
import pytest
import torch

import torchmmc
from tests import quadrature
from tests.formulas import polynomial, t
from tests.helpers import CPU, Crash, Formula, assert_same_draws, fail_at, pull, warned
from tests.vacua.test_hidden import ring
from torchmmc.runs import simulation
from torchmmc.runs.simulation import Simulation
from torchmmc.targets import make_target
from torchmmc.vacua.audit import audit
from torchmmc.vacua.audit.annealing import Annealing
from torchmmc.vacua.audit.ground import Ground

JOB = {"chains": 4, "warmup": 60, "steps": 100, "seed": 1}
PLACE = torch.tensor([[0, 3j], [-3j, 0]], dtype=torch.complex128).kron(torch.eye(2))


def narrow_wells(phi):
    """Of equal weight. No start leads to the second."""
    return -torch.logaddexp(-8 * t(phi, 2), -8 * t(phi - PLACE.to(phi.dtype), 2))


WELLS, EXACT_M2 = Formula(4, narrow_wells), 9 / 2 + 1 / 4


def test_annealing_gives_log_z(generator):
    coefficients = [0.1, -2, 0, 0.5]
    target = make_target(Formula(3, lambda phi: polynomial(phi, 3, coefficients)), CPU)
    ground = Ground(target, None)
    with torch.no_grad():
        annealing = audit.begin(ground, target.space.identity[None], 1500, generator)
        while not annealing.cool(ground, generator):
            pass
    log_z, error = annealing.estimate()
    assert abs(log_z - quadrature.log_z(3, coefficients)) < 4 * error < 2


def test_annealing_from_a_draw_against_a_wall_fills_all_the_room(generator):
    """A thin shell tr Φ² = 1 ± 0.01 in four dimensions, of which a wall cuts off the outer half."""
    action = Formula(2, lambda x: ((t(x, 2) - 1) ** 2 / 2e-4).where(t(x, 2) < 1, math.inf))
    target = make_target(action, CPU)
    ground = Ground(target, None)
    with torch.no_grad():
        annealing = audit.begin(ground, 0.707 * target.space.identity[None], 1500, generator)
        while not annealing.cool(ground, generator):
            pass
    log_z, error = annealing.estimate()
    exact = math.log(math.pi**2 * (0.01 * math.sqrt(math.pi / 2) - 1e-4)) + target.space.log_volume
    assert abs(log_z - exact) < 4 * error < 2


@pytest.mark.slow
def test_it_finds_a_well_that_no_start_leads_to_and_resumes_at_any_stage(tmp_path, monkeypatch):
    whole = torchmmc.sample(WELLS, **JOB)
    assert whole.summary["search"]["audit"] == "found more" and pull(whole, "m2", EXACT_M2) < 4
    for calls in (20, 40):
        with monkeypatch.context() as patch, pytest.raises(Crash):
            fail_at(patch, Annealing, "stage", calls)
            torchmmc.sample(WELLS, folder=tmp_path, checkpoint_seconds=1e-6, **JOB)
    assert_same_draws(torchmmc.sample(WELLS, folder=tmp_path, **JOB), whole)


def test_a_skipped_one_names_the_steps_that_pay_for_it(caplog):
    action = torchmmc.Commutator(6, 3, 1, 0, 1)
    with caplog.at_level(logging.WARNING, "torchmmc"):
        run = torchmmc.sample(action, search_steps=10, **JOB)
    steps = int(re.search(r"skipped; sampler.search_steps=(\d+) pays", caplog.text)[1])
    assert run.summary["search"]["audit"] == "skipped"
    assert torchmmc.sample(action, search_steps=steps, **JOB).summary["search"]["audit"] == "passed"


@pytest.mark.slow
def test_a_log_z_that_the_known_vacua_do_not_explain_gets_a_warning(monkeypatch):
    estimate = Annealing.estimate
    monkeypatch.setattr(Annealing, "estimate", lambda self: [estimate(self)[0] + 8, 0.3])
    monkeypatch.setattr(audit, "MOST_AUDITS", 2)
    run = torchmmc.sample(WELLS, **JOB)
    assert warned(run, "a vacuum may be missing")
    assert run.summary["search"]["audit_excess"] == pytest.approx(8, abs=1.5)


class Leap(torchmmc.Move):
    """Into the other well, and only in one step."""

    def __init__(self, step):
        self.waiting = step

    def propose(self, phi, generator):
        self.waiting -= len(phi) == JOB["chains"]
        first = torch.arange(len(phi))[:, None, None] == 0
        return phi + PLACE * first * (self.waiting == 0), phi.real.new_full([len(phi)], 100.0)


@pytest.mark.parametrize("step", [10, 100])
def test_a_stray_reopens_the_search_in_warm_up_and_later_enters_the_error(step, monkeypatch):
    monkeypatch.setattr(audit.Audit, "advance", lambda *_: [])
    run = torchmmc.sample(WELLS, moves=[Leap(step)], hop_proposals=0, cluster_proposals=0, **JOB)
    late = step > JOB["warmup"]
    assert run.summary["search"]["reopened"] == (not late)
    assert warned(run, "that the search did not find") == late
    assert len(run.summary["vacua"]) == 2 - late and pull(run, "m2", EXACT_M2) < 4


@pytest.mark.slow
def test_chains_that_take_turns_resume(tmp_path, monkeypatch):
    job = JOB | {"chains": 2, "steps": 250, "search_steps": 400}
    whole = torchmmc.sample(ring(5), **job)
    assert len(np.unique(whole.stats["vacuum"])) > 2
    with monkeypatch.context() as patch, pytest.raises(Crash):
        fail_at(patch, Simulation, "advance", JOB["warmup"] + 130)  # within the second turn
        patch.setattr(simulation, "_MOST_STEPS", 1)
        torchmmc.sample(ring(5), folder=tmp_path, checkpoint_seconds=1e-6, **job)
    assert_same_draws(torchmmc.sample(ring(5), folder=tmp_path, **job), whole)


@pytest.mark.slow
def test_a_symmetry_that_fails_in_a_far_vacuum_is_given_up():
    """S is even near zero, but the well at −PLACE is heavier by e² than that at PLACE."""

    def formula(phi):
        wells = [-8 * t(phi - k * PLACE.to(phi.dtype), 2) + 2 * (k < 0) for k in (-1, 0, 1)]
        return -torch.logsumexp(torch.stack(wells), 0)

    seen = {"x": lambda phi: phi[:, 0, 2].imag}
    run = torchmmc.sample(Formula(4, formula), observables=seen, **JOB)
    assert pull(run, "x", 3 * (1 - math.e**2) / (2 + math.e**2)) < 4
    assert len(run.summary["vacua"]) == 3
