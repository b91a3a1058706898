import math

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t
from tests.helpers import CPU, Formula, pull, warned
from torchmmc import Dirac10, Multitrace, Polynomial
from torchmmc.moves.length import best_length
from torchmmc.moves.placement import Placement
from torchmmc.moves.sampler import Sampler
from torchmmc.moves.tuner import Aim, Tuner
from torchmmc.settings import SamplerSettings
from torchmmc.targets import make_target


def test_values_that_the_user_sets_are_kept():
    chosen = {"step_size": 0.03, "leapfrog_steps": 3, "sigma_alpha": 0.21, "flip_probability": 0.0}
    run = torchmmc.sample(Dirac10(5, -2), chains=4, warmup=40, steps=8, seed=1, **chosen)
    assert run.summary["parameters"].items() >= chosen.items()


def test_trajectories_shorten_if_every_probe_has_been_beyond_a_wall():
    history = np.random.default_rng(0).normal(size=(9, 8, 3))
    history[4, :, 0] = np.nan
    assert best_length([history], "leapfrog", 4, 1.0, may_overreach=True) == 2


def test_a_swing_that_all_probes_share_does_not_count_as_progress():
    """A Gaussian turns by a quarter in four steps. The integrator's error swings much faster."""
    start, velocity = np.random.default_rng(0).normal(size=(2, 2000, 1))
    angles = np.arange(13)[:, None, None] * math.pi / 8
    history = start * np.cos(angles) + velocity * np.sin(angles) + 10 * np.cos(8 * angles)
    assert best_length([history], "leapfrog", 6, 5.0, may_overreach=False) == 4


def test_a_hard_wall_does_not_shorten_the_trajectories_to_a_crawl():
    """The weight is even within a ball. At 85% acceptance, τ of m1 is about 500."""
    action = Formula(4, lambda phi: (0 * t(phi, 2)).where(t(phi, 2) < 3, math.inf))
    run = torchmmc.sample(action, sampler="hmc", init="zero", warmup=300, steps=2000, seed=1)
    assert pull(run, "m2", 3 * 16 / 18 / 4) < 4
    assert run.summary["observables"]["m1"]["tau_int"] < 150


def test_a_level_action_between_walls_gets_no_warning():
    action = Formula(2, lambda phi: (0 * t(phi, 2)).where(t(phi, 2) < 3, math.inf))
    run = torchmmc.sample(action, sampler="hmc", init="zero", seed=1)
    assert run.summary["warnings"] == [] and run.summary["acceptance"]["hmc"] < 0.3


@pytest.mark.parametrize("power", [0, 0.5, 4])
def test_a_wall_is_hard_unless_the_weight_falls_to_zero_before_it(power):
    action = Formula(3, lambda phi: t(phi, 2) - power * (5 - t(phi, 2)).log())
    assert make_target(action, CPU).traits.has_hard_walls == (power == 0)


def test_parameters_move_in_warm_up_and_are_frozen_after(monkeypatch):
    seen, step = [], Sampler.step

    def spy(self, *arguments):
        seen.append(repr([t.state() for t in self.transitions.values()]))
        return step(self, *arguments)

    monkeypatch.setattr(Sampler, "step", spy)
    job = {"chains": 4, "warmup": 40, "steps": 20, "seed": 1, "cluster_interval": 2}
    torchmmc.sample(torchmmc.FuzzySphere(4, -1, 1), **job)
    assert len(set(seen[:40])) > 20
    assert len(set(seen[40:])) == 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("stiffness", [1e-8, 1e8])
def test_the_step_size_neither_collapses_nor_runs_away(stiffness, seed):
    action = Polynomial(4, [0, stiffness / 2])
    run = torchmmc.sample(action, "hmc", init="zero", chains=4, warmup=80, steps=30, seed=seed)
    # A harmonic mode of frequency ω is stable up to a step of about 3/ω.
    assert 0.3 < run.summary["parameters"]["step_size"] * math.sqrt(4 * stiffness) < 4
    assert run.summary["acceptance"]["hmc"] > 0.6


def test_nan_trajectories_shrink_the_step_size():
    walled = Formula(3, lambda phi: 1e-3 * t(phi, 2) + 0 * (4 - t(phi, 2)).sqrt())
    run = torchmmc.sample(walled, "hmc", chains=8, warmup=100, steps=30, seed=1)
    assert run.summary["parameters"]["step_size"] < 1
    assert run.summary["acceptance"]["hmc"] > 0.15  # a wall may stop about 80%


def test_the_tuner_stays_finite_whatever_it_is_told():
    for acceptance in (0.0, 1.0):
        tuner = Tuner(1.0)
        for _ in range(10_000):
            tuner.update(acceptance, Aim(0.85))
        assert 0 < tuner.size < math.inf


def test_the_tuner_brings_each_size_to_its_own_aim():
    """A step of size h is accepted with the chance exp(−(h/width)²)."""
    random, widths = np.random.default_rng(0), np.logspace(-3, 3, 200)
    tuner = Tuner(np.ones(200))
    for _ in range(400):
        tuner.update(1.0 * (random.random(200) < np.exp(-((tuner.size / widths) ** 2))), Aim(0.7))
    misses = np.log(tuner.size / widths / math.sqrt(-math.log(0.7)))
    assert abs(misses.mean()) < 4 * misses.std() / math.sqrt(200) < 0.05


def occupied(run):
    return max(run.summary["vacua"], key=lambda vacuum: vacuum["occupancy"])


@pytest.mark.parametrize(
    ("sampler", "search"), [("hmc_c", True), ("hmc_c", False), ("eigen", False)]
)
@pytest.mark.slow
def test_the_search_and_the_moves_alone_both_leave_a_false_vacuum(sampler, search):
    run = torchmmc.sample(
        Dirac10(40, -3.3), sampler, search=search, chains=3, warmup=60, steps=20, seed=1
    )
    assert occupied(run)["filling"] == [2, 38]
    assert not warned(run, "lighter")


def test_plain_hmc_stays_in_the_false_vacuum_and_says_so():
    run = torchmmc.sample(Dirac10(40, -3.3), "hmc", chains=3, warmup=100, steps=20, seed=1)
    assert occupied(run)["filling"] == [40]
    assert warned(run, "known to be lighter")


@pytest.mark.parametrize("search", [True, False])
def test_without_the_search_a_metastable_phase_is_kept(search):
    """Hops can wear this phase down, one eigenvalue at a time, so they are off."""
    job = {"chains": 2, "warmup": 60, "steps": 20, "seed": 1, "hop_proposals": 0}
    run = torchmmc.sample(Dirac10(100, -3.16), "eigen", search=search, **job)
    assert (occupied(run)["abs_m1"] < 0.1) == search
    assert warned(run, "known to be lighter") != search


@pytest.mark.slow
def test_coexisting_phases_are_reported_and_weighed_as_a_flat_histogram_run_weighs_them():
    run = torchmmc.sample(
        Multitrace(49, -2.6325, 1.733), "eigen", chains=16, warmup=60, steps=200, seed=1
    )
    assert warned(run, "phases coexist")
    one_cut = (run.samples["abs_m1"] > 0.7).mean(1)
    share = 1 / (1 + math.exp(2.3))  # log Z differs by 2.3, known to about 0.1
    error = math.hypot(one_cut.std(ddof=1) / 4, 0.1 * share)
    assert abs(one_cut.mean() - share) < 4 * error
    assert np.isclose(
        sum(v["occupancy"] for v in run.summary["vacua"] if v["phase"] == 1), one_cut.mean()
    )


@pytest.mark.parametrize(("sampler", "escapes"), [("hmc", False), ("hmc_c", True)])
def test_two_matrices_in_a_double_well_leave_the_one_cut_vacuum(sampler, escapes):
    action = torchmmc.Commutator(8, 2, mass=-6, quartic=1, coupling=1)
    run = torchmmc.sample(action, sampler, search=False, chains=3, warmup=100, steps=10, seed=1)
    # Each matrix has |m₁| near √6 with one cut, and near 0 with two.
    assert (run.samples["abs_m1"].max() < 0.7) if escapes else (run.samples["abs_m1"].min() > 2)


@pytest.mark.slow
def test_hmc_c_moves_a_trace_action_by_its_eigenvalues_unless_told_how_to_move_the_matrices():
    job = {"chains": 4, "warmup": 60, "steps": 100, "seed": 1}
    observables = {"corner": lambda phi: phi[:, 0, 0].real ** 2}
    run = torchmmc.sample(Dirac10(24, -2), observables=observables, **job)
    assert run.summary["parameters"]["leapfrog_steps"] == 1
    assert min(run.summary["observables"][k]["ess"] for k in ("m2", "action", "corner")) > 200
    by_hand = torchmmc.sample(Dirac10(24, -2), step_size=0.04, **job).summary
    assert by_hand["parameters"]["integrator"] == "omelyan4" and by_hand["acceptance"]["hmc"] > 0.8


def test_a_chain_that_diverges_in_warmup_comes_down_to_the_narrowest_vacuums_steps(generator):
    target = make_target(torchmmc.Commutator(2, 2, 1, 1, 2), CPU)
    sampler = Sampler(target, target.space.probes(), SamplerSettings("hmc"), warmup=100)
    scales = torch.tensor([1, 1.2, 30], dtype=torch.float64)
    sampler.rebuild(Placement([0, 1, 2], step_scales=scales))
    sampler.begin(generator)
    for number in range(80):
        sampler.step(number, generator)
    sampler.rebuild(sampler.setup.placement)
    narrow, _, wide = sampler.transitions["hmc"]._sizes(1.0).tolist()
    assert narrow == 1 <= wide < 0.8 * 30
