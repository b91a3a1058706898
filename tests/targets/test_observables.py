import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t, tr
from tests.helpers import Formula, pull, rows, warned
from tests.runs.test_fingerprints import Shift
from torchmmc import InputError, Polynomial

JOB = {"warmup": 15, "steps": 20, "seed": 1, "search_steps": 150}
GAUSSIAN = Polynomial(4, [0, 0.5])


@pytest.mark.parametrize("n", [2, 3, 8])
@pytest.mark.parametrize(
    "observable",
    [
        lambda phi: phi.diagonal().real.mean(-1),
        lambda phi: t(phi, 2) - t(phi, 2).mean(),
        lambda phi: phi[0].diagonal().real,
    ],
)
def test_an_observable_that_mixes_the_chains_is_refused(observable, n):
    with pytest.raises(InputError, match=r"mixes the chains|wrong shape"):
        torchmmc.sample(Polynomial(n, [0, 1]), chains=n, observables={"x": observable})


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (lambda phi: 1 / 0, "observables raised ZeroDivisionError"),
        (lambda phi: [t(phi, 2)], "must return a dict"),
        (lambda phi: {"x": t(phi, 2).cumsum(0)}, "mixes the chains"),
    ],
)
def test_an_actions_own_get_the_same_checks(method, words):
    own = type("Own", (Polynomial,), {"observables": lambda self, phi: method(phi)})
    with pytest.raises(InputError, match=words):
        torchmmc.sample(own(3, [0, 1]))


def test_observables_cannot_harm_each_other_or_the_run():
    weight = torch.ones((), requires_grad=True)
    layer = torch.nn.Linear(4, 1)  # in single precision
    module = type("Layer", (torch.nn.Sequential,), {"forward": lambda s, phi: s[0](phi[:, 0].real)})
    observables = {
        "vandal": lambda phi: t(phi.mul_(2), 2),
        "square": lambda phi: t(phi, 2) / 4,
        "graph": torch.enable_grad()(lambda phi: weight * t(phi, 2)),
        "factor": lambda phi: torch.linalg.cholesky(phi + 1.5 * torch.eye(4))[:, 0, 0].real,
        "module": module(layer),
    }
    run = torchmmc.sample(GAUSSIAN, observables=observables, **JOB)
    np.testing.assert_allclose(run.samples["square"], run.samples["m2"])
    undefined = run.samples["eigenvalues"][..., 0] < -1.5
    assert undefined.any() and (np.isnan(run.samples["factor"]) == undefined).all()


def test_a_shape_that_changes_gets_a_message():
    def positive(phi):
        return torch.zeros(len(phi), 1 + bool((tr(phi) < 0).any()))

    with pytest.raises(InputError, match="same shape at every draw"):
        torchmmc.sample(GAUSSIAN, observables={"x": positive}, **JOB)


@pytest.mark.parametrize("factor", [1e300, 1e170, 1e-170, 1e-300])
@pytest.mark.slow
def test_very_large_and_small_observables_have_means_and_errors(factor, tmp_path, cli):
    scaled = {"x": lambda phi: factor * t(phi, 2) / 4}
    run = torchmmc.sample(GAUSSIAN, observables=scaled, folder=tmp_path / "run", **JOB)
    x, m2 = (run.summary["observables"][name] for name in ("x", "m2"))
    assert [x["mean"] / factor, x["error"] / factor] == pytest.approx([m2["mean"], m2["error"]])
    (line,) = [line for line in cli("report run")[1].splitlines() if line.startswith("x ")]
    assert len(line) < 80


def test_names_that_are_taken_downstream_lose_nothing(tmp_path, cli):
    import xarray

    names = ["binder", "status", "m2_error", "M2", "eigenvalue", "array", "density"]
    observables = {name: lambda phi, k=k: t(phi, 2) + 100 * k for k, name in enumerate(names)}
    moves = [Shift(0.01), Shift(10), Shift(0.1), Shift(0.1)]
    moves[2].name, moves[3].name = "hmc", "array"
    job = {"observables": observables, "folder": tmp_path / "run", **JOB}
    run = torchmmc.sample(GAUSSIAN, moves=moves, **job)
    rates = run.summary["acceptance"]
    assert rates["custom"] > 0.9 > 0.2 > rates["custom_2"] and {"hmc", "hmc_2"} <= set(rates)
    assert cli("report run")[0] == cli("export run run.nc")[0] == 0
    (row,) = rows(tmp_path / "run")
    assert row["status"] == "finished" and abs(float(row["binder"])) < 1
    for name, estimate in run.summary["observables"].items():
        assert float(row.get(f"observables.{name}") or row[name]) == estimate["mean"]
    with xarray.open_datatree(tmp_path / "run.nc") as data:
        assert set(names) <= set(data["posterior"].data_vars)
    for steps in (2, 4):
        torchmmc.sample(GAUSSIAN, moves=moves[3:], folder=tmp_path / "b", **JOB | {"steps": steps})


@pytest.mark.slow
def test_an_action_that_raises_outside_its_domain_has_a_wall_and_no_divergences():
    def wishart(phi):
        return 4 * (tr(phi) - 2 * torch.linalg.cholesky(phi).diagonal(0, 1, 2).real.log().sum(1))

    run = torchmmc.sample(Formula(4, wishart), warmup=60, steps=150, seed=1)
    assert pull(run, "m1", 2) < 4
    assert np.isnan(run.stats["energy_error"]).any() and not warned(run, "diverged")


def test_inference_mode_does_no_harm():
    with torch.inference_mode():
        action = torchmmc.FuzzySphere(3, 1, 1)
        action.kinetic = 0.5
        inside = torchmmc.sample(action, **JOB)
        assert torchmmc.find_vacua(torchmmc.Dirac10(4, -2))
    np.testing.assert_array_equal(
        inside.samples["m2"], torchmmc.sample(action, **JOB).samples["m2"]
    )
