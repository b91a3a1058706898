"""The search of actions of which only `forward` is known."""

import logging
import shutil

import numpy as np
import pytest
import torch

import torchmmc
from tests import quadrature
from tests.formulas import polynomial, t, tr
from tests.helpers import Crash, Formula, assert_same_draws, fail_at, pull, rows, warned
from torchmmc import InputError, find_vacua
from torchmmc.runs.simulation import Simulation
from torchmmc.vacua.features import Features
from torchmmc.vacua.sameness import told_apart
from torchmmc.vacua.sampled.weighing import _Weighed

# The wells are too deep to cross, and the fillings [1, 1] and [2] both matter.
TILTED = np.array([-0.13, -8.0, 0.0, 0.25]) * [3.6, 1, 1, 1]
WELLS = Formula(2, lambda phi: polynomial(phi, 2, TILTED))
JOB = {
    "chains": 6,
    "warmup": 40,
    "steps": 60,
    "seed": 1,
    "hop_proposals": 0,
    "cluster_proposals": 0,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("weighted") / "run"
    torchmmc.sample(WELLS, folder=path, **JOB)
    return path


def test_vacua_that_no_chain_leaves_are_combined_by_weight(folder):
    run = torchmmc.load(folder)
    assert run.summary["search"]["vacua"] == 3
    assert pull(run, "m1", quadrature.moment(2, TILTED, 1)) < 4
    assert run.summary["observables"]["m1"]["error"] < 0.3
    assert warned(run, "run.weights")
    assert run.weights.shape == (6, 60) and run.weights.sum() == pytest.approx(1)
    for name, estimate in run.summary["observables"].items():
        assert (run.weights * run.samples[name]).sum() == pytest.approx(estimate["mean"])


def test_each_vacuum_has_its_own_observables(folder):
    vacua = sorted(torchmmc.load(folder).summary["vacua"][:2], key=lambda v: v["filling"])
    assert [vacuum["filling"] for vacuum in vacua] == [[1, 1], [2]]
    assert [vacuum["observables"]["m1"]["mean"] for vacuum in vacua] == pytest.approx(
        [0, 4], abs=0.1
    )
    assert all(0 < vacuum["log_weight_error"] <= 0.3 for vacuum in vacua)


def test_report_and_export_use_the_weights(folder, cli, tmp_path):
    import xarray

    run = torchmmc.load(shutil.copytree(folder, tmp_path / "run"))
    assert cli("report run")[0] == 0
    code, _, err = cli("export run run.nc")
    assert code == 0 and "sample_stats.weights" in err
    (row,) = rows(tmp_path / "run")
    m = run.samples["abs_m1"]
    mean = (run.weights * m).sum()
    assert float(row["abs_m1"]) == pytest.approx(mean)
    assert float(row["susceptibility"]) == pytest.approx(4 * (run.weights * (m - mean) ** 2).sum())
    with xarray.open_datatree(tmp_path / "run.nc") as data:
        np.testing.assert_array_equal(data["sample_stats"]["weights"], run.weights)


def test_the_weights_survive_the_loss_of_one_file(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "run")
    (copy / "vacua.npz").unlink()
    np.testing.assert_array_equal(torchmmc.load(copy).weights, torchmmc.load(folder).weights)


@pytest.mark.slow
def test_a_search_stopped_again_and_again_gives_the_same_draws(folder, tmp_path, monkeypatch):
    whole = torchmmc.load(folder)
    stops = [0, 1, 20, 25, 30, 23, 47, 50]
    assert whole.summary["search"]["steps"] > sum(stops)
    for owner, name, calls in [
        *((Simulation, "advance_search", n) for n in stops),
        (Simulation, "advance", 50),
    ]:
        with monkeypatch.context() as patch, pytest.raises(Crash):
            fail_at(patch, owner, name, calls)
            torchmmc.sample(WELLS, folder=tmp_path, checkpoint_seconds=1e-6, **JOB)
    resumed = torchmmc.sample(WELLS, folder=tmp_path, **JOB)
    assert_same_draws(resumed, whole)
    np.testing.assert_array_equal(resumed.weights, whole.weights)


def test_without_the_search_the_start_is_kept_and_the_weights_are_equal():
    run = torchmmc.sample(WELLS, search=False, init=[-4.0, -3.9], **JOB)
    assert run.samples["m1"].max() < -3
    assert run.summary["search"] is None and run.stats.keys().isdisjoint({"vacuum"})
    assert (run.weights == 1 / 360).all()


def test_a_short_budget_is_kept_and_named(caplog):
    with caplog.at_level(logging.INFO, "torchmmc"):
        run = torchmmc.sample(WELLS, search_steps=80, **JOB)
    assert run.summary["search"]["steps"] < 80 + 40
    assert warned(run, "raise sampler.search_steps")
    assert "search: weighing, step" in caplog.text


class Hidden(torchmmc.Action):
    """A Gaussian, and a narrow well of e⁵ times its weight at a place that no scout would try."""

    def __init__(self, offer=dict):
        super().__init__(2)
        self.offer, self.place = offer, torch.tensor([[9, 4j], [-4j, -5]], dtype=torch.complex128)

    def forward(self, phi):
        narrow = 50 * t(phi - self.place, 2) - 5 - 2 * np.log(100)
        return -torch.logaddexp(-t(phi, 2) / 2, -narrow)

    def starts(self):
        return self.offer(hidden=self.place)


@pytest.mark.slow
def test_a_background_from_starts_is_scouted_and_weighed():
    heavy, light = find_vacua(Hidden(), seed=1)
    assert heavy["starts"] == ["hidden"]
    assert np.abs(heavy["phi"] - Hidden().place.numpy()).max() < 1
    error = np.hypot(heavy["log_weight_error"], light["log_weight_error"])
    assert abs(light["log_weight"] + 5) < 4 * error


@pytest.mark.parametrize(
    ("offer", "words"),
    [
        (lambda hidden: [hidden], "must return a dict"),
        (lambda hidden: {"x": torch.eye(3)}, r"starts\(\)\['x'\] has shape"),
        (lambda hidden: {"x": hidden.triu()}, "not Hermitian"),
        (lambda hidden: {"x": hidden / 0}, "NaN or infinite"),
        (lambda hidden: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_bad_starts_get_a_message(offer, words, tmp_path):
    with pytest.raises(InputError, match=words):
        torchmmc.sample(Hidden(offer), folder=tmp_path / "run")
    assert not (tmp_path / "run" / "run.json").exists()


def test_a_vacuum_that_is_as_near_to_both_images_of_another_is_told_apart_from_it():
    features, random = Features.__new__(Features), np.random.default_rng(0)
    features.images, features.marked = np.array([[1, 2], [-1, -2]]), slice(0, 2)
    noise = np.repeat(0.05 * random.normal(size=(32, 1)), 2, 1)
    one, other, image = noise + 1, noise * [1, 0.5] + np.array([1, -1]), noise[::-1] - 1
    assert told_apart(features, one, other) and not told_apart(features, one, image)


def test_wells_six_widths_apart_are_told_apart_and_two_scouts_of_one_are_not():
    features, random = Features.__new__(Features), np.random.default_rng(0)
    features.images, features.marked = np.arange(1, 5)[None], slice(0, 4)
    pairs = random.normal(size=(200, 2, 16, 4))
    assert sum(told_apart(features, one, other + 3) for one, other in pairs) > 190
    assert not any(told_apart(features, one, other) for one, other in pairs)


def test_vacua_with_equal_spectra_are_told_apart():
    """Φ = ±diag(3, −3) have the same eigenvalues, and their S differs by 12."""
    field = torch.tensor([[1.0, 0], [0, -1]], dtype=torch.complex128)

    def formula(phi):
        along = tr(field @ phi) / 2
        return 2 * (along**2 - 9) ** 2 + 2 * along + 4 * (t(phi, 2) - 2 * along**2)

    heavy, light = find_vacua(Formula(2, formula), seed=1)
    x = np.linspace(0, 6, 6001)
    up, down = (np.exp(-2 * (x**2 - 9) ** 2 - sign * 2 * x).sum() for sign in (1, -1))
    error = np.hypot(heavy["log_weight_error"], light["log_weight_error"])
    assert abs(light["log_weight"] - np.log(up / down)) < 4 * error


def test_a_tether_whose_anchor_is_outside_its_vacuum_is_tied_again(monkeypatch):
    """Here the region has a tiny hole at the first anchor, where stiff nodes could never move."""
    expected, inside, holes = torchmmc.log_partition(WELLS, seed=1), _Weighed._inside, []

    def with_a_hole(self, points, or_in_copies):
        holes.append(self.vacuum.integration.path.anchor)
        return inside(self, points, or_in_copies) & ((points - holes[0]).norm(dim=1) > 0.02)

    monkeypatch.setattr(_Weighed, "_inside", with_a_hole)
    found = torchmmc.log_partition(WELLS, seed=1)
    assert abs(found["log_z"] - expected["log_z"]) < 4 * np.hypot(found["error"], expected["error"])
    assert found["error"] < 0.3


def test_an_action_that_is_unbounded_below_says_so():
    action = Formula(3, lambda phi: polynomial(phi, 3, [0, 4, 0, -0.05]))
    run = torchmmc.sample(action, init="zero", **JOB)
    assert warned(run, "unbounded below")
    assert np.isfinite(run.samples["m2"]).all() and run.samples["m2"].max() < 1
    with pytest.raises(InputError, match="bounded below"):
        find_vacua(Formula(3, lambda phi: -t(phi, 4)), seed=1)


def test_a_rare_filling_of_a_trace_action_enters_the_error():
    run = torchmmc.sample(
        torchmmc.Polynomial(10, [0.2761, -400, 0, 0.25]), "eigen", warmup=100, steps=300, seed=1
    )
    assert pull(run, "m1", -28.283854) < 4


@pytest.mark.slow
def test_find_transition_serves_any_action():
    """Two Gaussian wells of different widths, whose weights are equal at g = 0.3."""

    def build(g):
        def formula(phi):
            one = torch.eye(3)
            narrow = 8 * t(phi - 3 * one, 2) - 4.5 * np.log(8) + 20 * (g - 0.3)
            return -torch.logaddexp(-t(phi + 3 * one, 2), -narrow)

        return Formula(3, formula)

    assert torchmmc.find_transition(build, -0.5, 1, seed=1) == pytest.approx(0.3, abs=4 * 0.42 / 20)
    assert torchmmc.find_transition(build, 0.6, 1, seed=1) is None
