import numpy as np
import pytest

import torchmmc
from tests import formulas
from tests.helpers import Formula, warned
from torchmmc import Dirac10, Multitrace, Polynomial
from torchmmc.analysis.draws import STATS, MemoryDraws
from torchmmc.analysis.warnings import sampler_warnings

ONE_CUT, TWO_CUT = (
    np.diag(np.linspace(1, 1.4, 49)),
    np.diag(np.linspace(0.6, 1.1, 49) * (-1) ** np.arange(49)),
)
STAY = {"sampler": "hmc", "warmup": 60, "seed": 1}


def test_a_sound_run_has_no_warnings():
    assert (
        torchmmc.sample(Polynomial(6, [0, 0.5]), warmup=80, steps=150, seed=1).summary["warnings"]
        == []
    )


def test_a_short_run_is_flagged():
    assert warned(
        torchmmc.sample(Dirac10(4, -2), chains=2, warmup=20, steps=15, seed=1), "too short"
    )


@pytest.mark.parametrize(
    ("places", "warns"),
    [(range(0, 1000, 200), False), (range(5), True), (range(0, 1000, 20), True)],
)
def test_divergences_are_flagged_if_they_are_many_or_come_in_a_row(places, warns):
    diverging = np.isin(np.arange(1000), places)[None]
    (draws := MemoryDraws()).append({"action": 0.0 * diverging, STATS + "diverging": diverging})
    summary = {"steps": 1000, "divergences": len(places), "acceptance": {}}
    config = {"sampler": {"name": "hmc"}, "run": {"chains": 1}}
    assert bool(sampler_warnings(summary, config, draws)) == warns


def test_chains_that_never_move_get_no_error_bar():
    run = torchmmc.sample(
        Dirac10(4, -2), "hmc", step_size=99.0, chains=2, warmup=0, steps=20, seed=1
    )
    assert run.summary["observables"]["m2"]["error"] is None
    assert run.summary["observables"]["free_energy"]["mean"] is None
    assert warned(run, "accepted only 0%") and warned(run, "diverged") and warned(run, "not finite")


def test_chains_in_different_phases_are_flagged_and_each_phase_is_reported():
    starts = np.array([ONE_CUT, TWO_CUT])
    run = torchmmc.sample(Multitrace(49, -2.6325, 1.733), init=starts, chains=2, steps=40, **STAY)
    assert (
        warned(run, "different phases") and warned(run, "do not tunnel") and warned(run, "disagree")
    )
    (one_cut,) = [vacuum for vacuum in run.summary["vacua"] if vacuum["filling"] == [49]]
    assert one_cut["occupancy"] == 0.5
    assert np.isclose(one_cut["free_energy"], run.samples["free_energy"][0].mean())


@pytest.mark.slow
def test_the_phases_of_a_general_action_are_reported_but_not_ranked():
    action = Formula(49, lambda phi: formulas.multitrace(phi, 49, -2.6325, 1.733))
    run = torchmmc.sample(action, init=np.array([ONE_CUT, TWO_CUT]), chains=2, steps=20, **STAY)
    assert warned(run, "different phases")
    assert {len(vacuum["filling"]) for vacuum in run.summary["vacua"][:2]} == {1, 2}
    assert all(vacuum["log_weight"] is None for vacuum in run.summary["vacua"])


def test_a_mirror_pair_is_one_vacuum_and_no_cause_for_a_warning():
    starts = np.array([1.5 * np.eye(16), -1.5 * np.eye(16)] * 2)
    run = torchmmc.sample(Multitrace(16, -3, 1.6), init=starts, chains=4, steps=300, **STAY)
    assert (np.sign(run.samples["m1"]).mean(1) == [1, -1, 1, -1]).all()
    assert run.summary["vacua"][0]["occupancy"] == 1
    assert run.summary["warnings"] == []
