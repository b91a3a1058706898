"""Kept matrices, and the series that are measured or derived after a run."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchmmc
from tests.helpers import Crash, Formula, fail_at, pull, rows
from tests.mechanics.test_holonomy import correlator, free
from tests.thermal_circle import Potential, tr
from torchmmc import InputError
from torchmmc.runs.turns import Turns
from torchmmc.storage.draws import FolderDraws

JOB = {"seed": 1, "warmup": 40, "steps": 300, "progress": False}


def corner(phi):
    return phi[..., 0, 1].abs().square().reshape(len(phi), -1).sum(1)


def gaussian():
    """Each real coordinate has the variance 1."""
    return Formula(3, lambda x: x.abs().square().sum((1, 2, 3)) / 2, matrices=2, traceless=True)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    torchmmc.sample(
        gaussian(), "hmc", folder=folder, observables={"live": corner}, keep_matrices=3, **JOB
    )
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def test_a_measured_series_is_what_the_run_would_have_recorded(folder):
    run = torchmmc.load(folder)
    run.measure(later=corner, row=lambda x: x[:, 0, 0].real)
    for own in (run, torchmmc.load(folder)):
        np.testing.assert_allclose(own.samples["later"], own.samples["live"][:, ::3])
        assert pull(own, "later", 2) < 4 and own.weights_of("later").shape == (8, 100)
        assert len(own.summary["array_observables"]["row"]["mean"]) == 3
        assert own.estimate(lambda a, b: a - b, "later", "live")["mean"] == pytest.approx(0)
    assert json.loads((folder / "summary.json").read_text()) == run.summary
    kept = run.matrices()
    assert kept["draw"].tolist() == list(range(0, 300, 3))
    np.testing.assert_allclose(np.linalg.eigvalsh(kept["phi"]), run.samples["eigenvalues"][:, ::3])


def test_a_derived_series_has_errors_and_replaces_an_earlier_one(folder):
    run = torchmmc.load(folder)
    run.derive(again=lambda m4: m4)
    run.derive(again=lambda eigenvalues: (eigenvalues**2).mean((-2, -1)))
    run.measure(later=corner)
    run.derive(both=lambda later, again, factor=2: factor * later * again)
    found = torchmmc.load(folder)
    known = found.summary["observables"]
    assert known["again"] == pytest.approx(known["m2"]) and found.samples["both"].shape == (8, 100)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda run: run.measure(m2=corner), "name of its own"),
        (lambda run: run.derive(binder=lambda m2: m2), "name of its own"),
        (lambda run: run.derive(**{"../x": lambda m2: m2}), "name of its own"),
        (lambda run: run.measure(x=3), "must be a function"),
        (lambda run: run.measure(x=lambda phi: phi[:, 0, 0, 1]), "is not real"),
        (lambda run: run.measure(x=lambda phi: corner(phi) - corner(phi).mean()), "mixes the"),
        (lambda run: run.derive(x=lambda m22: m22), "Did you mean m2"),
        (lambda run: run.derive(x=lambda m2: m2 - m2.mean()), "mixes the draws"),
        (lambda run: run.derive(x=lambda m2: m2.mean()), "first two axes"),
        (lambda run: run.derive(x=lambda m2: torch.exp(m2)), "raised TypeError on NumPy"),
        (lambda run: run.histogram("m2", bins=[1, 0]), "ascending edges"),
        (lambda run: run.histogram("m2", bins=0), "number above 0"),
    ],
)
def test_a_bad_request_names_its_cause_and_adds_nothing(call, words, folder):
    with pytest.raises(InputError, match=words):
        call(torchmmc.load(folder))
    assert not (folder / "added").exists()


def test_a_histogram_has_the_density_and_honest_errors(folder):
    run = torchmmc.load(folder)
    run.measure(entry=lambda x: x[:, :, 0, 1].real * 2**0.5)
    edges = np.linspace(-2, 2, 25)
    found = run.histogram("entry", edges)
    pulls = (found["density"] - np.diff(norm.cdf(edges)) / np.diff(edges)) / found["error"]
    assert np.abs(pulls).max() < 4 and 0.5 < pulls.std() < 1.5
    whole = run.histogram("eigenvalues", 7)
    assert whole["density"] @ np.diff(whole["edges"]) == pytest.approx(1)


def test_pyerrors_agrees(folder):
    run = torchmmc.load(folder)
    run.measure(later=corner)
    found = run.to_pyerrors()
    assert len(found["m2"].names) == 8
    results = {name: found[name] for name in ("m2", "later")} | {
        "r": found["m4"] / found["m2"] ** 2
    }
    ours = run.summary["observables"] | {"r": run.estimate(lambda a, b: b / a**2, "m2", "m4")}
    for name, theirs in results.items():
        theirs.gamma_method()
        assert theirs.value == pytest.approx(ours[name]["mean"])
        assert abs(theirs.dvalue - ours[name]["error"]) < 4 * theirs.ddvalue


def test_the_commands_measure_report_and_export(folder, cli, tmp_path):
    import xarray

    code, out, _ = cli("measure", folder, f"+observables.later={__name__}.corner")
    assert code == 0 and "later" in out
    assert cli("report", folder)[0] == cli("export", folder, "run.nc")[0] == 0
    mean = torchmmc.load(folder).summary["observables"]["later"]["mean"]
    assert float(rows(folder)[0]["later"]) == mean and (folder / "report/histograms.csv").exists()
    kept = xarray.open_dataset(tmp_path / "run.nc", group="kept_later")
    assert float((kept.later * kept.weights).sum()) == pytest.approx(mean) and kept.draw[1] == 3
    assert "measure needs" in cli("measure", folder)[2]


def test_the_eigenvalues_suffice_where_the_action_sees_nothing_else(tmp_path):
    action = torchmmc.Polynomial(3, [0, 0.5])
    run = torchmmc.sample(action, "eigen", folder=tmp_path, keep_matrices=2, **JOB)
    run.measure(later=corner)
    assert pull(run, "later", 1 / 3) < 4 and not (tmp_path / "matrices").exists()
    with pytest.raises(InputError, match="kept no matrices"):
        torchmmc.sample(gaussian(), "hmc", **JOB | {"steps": 5}).measure(later=corner)


def test_a_thermal_circle_keeps_its_angles():
    action, job = Potential(2, free, sites=3), JOB | {"keep_matrices": 2}
    run = torchmmc.sample(action, "hmc", observables={"live": correlator}, **job)
    run.measure(later=correlator, loop=lambda x, holonomy: tr(holonomy))
    np.testing.assert_allclose(run.samples["later"], run.samples["live"][:, ::2], atol=1e-12)
    assert pull(run, "loop", 0) < 4 and run.matrices()["angles"].shape == (8, 150, 2)


def test_a_killed_run_keeps_its_matrices_and_what_was_measured(tmp_path, monkeypatch):
    def run(folder, **changes):
        job = JOB | {"keep_matrices": 7, "checkpoint_seconds": 1e-9, "warmup": 3} | changes
        return torchmmc.sample(torchmmc.FuzzySphere(2, -1, 1), "hmc", folder=folder, **job)

    with monkeypatch.context() as patch, pytest.raises(Crash):
        fail_at(patch, FolderDraws, "append", 4)  # after the matrices of its second save
        run(tmp_path / "killed")
    stopped = torchmmc.load(tmp_path / "killed")
    stopped.measure(later=corner)
    before = stopped.summary["observables"]["later"]
    assert 0 < stopped.matrices()["draw"].max() < stopped.summary["draws"] < 300
    resumed, whole = run(tmp_path / "killed", keep_matrices=None), run(tmp_path / "whole")
    np.testing.assert_equal(resumed.matrices(), whole.matrices())
    np.testing.assert_equal(*(r._contents.draws.series("coefficients.b") for r in (resumed, whole)))
    assert resumed.summary["observables"]["later"] == pytest.approx(before)


def test_a_run_begins_to_keep_matrices_when_it_is_resumed(cli, tmp_path):
    assert (
        cli("model=fuzzy_sphere model.N=2 sampler=hmc run.warmup=5 run.steps=10 hydra.run.dir=r")[0]
        == 0
    )
    code, out, err = cli("resume r run.steps=30 run.keep_matrices=5")
    assert code == 0 and "the kept matrices will take" in out + err
    assert torchmmc.load(tmp_path / "r").matrices()["draw"].tolist() == [10, 15, 20, 25]


def test_matrices_that_do_not_fit_are_refused_before_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**5))
    with pytest.raises(InputError, match=r"would take 0\.000346 GB.*raise run\.keep_matrices"):
        torchmmc.sample(gaussian(), "hmc", folder=tmp_path, keep_matrices=1, **JOB)
    assert not list(tmp_path.iterdir())


def test_a_damaged_or_foreign_series_is_left_out_with_a_warning(folder, tmp_path):
    torchmmc.load(folder).derive(one=lambda m2: m2, two=lambda m4: m4)
    other = torchmmc.sample(
        gaussian(), "hmc", folder=tmp_path / "b", **JOB | {"seed": 2, "steps": 9}
    )
    other.derive(one=lambda m2: m2)
    shutil.copy(tmp_path / "b/added/one.npz", folder / "added")
    (folder / "added/two.npz").write_bytes(b"cut")
    run = torchmmc.load(folder)
    assert not {"one", "two"} & {*run.samples, *run.summary["observables"]}
    assert "other draws" in run.summary["warnings"][0] and "damaged" in run.summary["warnings"][1]


def test_chains_that_take_turns_each_keep_their_share():
    turns = Turns(waiting=np.zeros((2, 1)))
    draws = np.arange(40 * turns.draws)
    kept = draws[turns.own_numbers(draws) % (2 * turns.draws) == 0]
    assert np.bincount(kept // turns.draws % 2).tolist() == [10, 10]
