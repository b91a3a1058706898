import numpy as np
import pytest

import torchmmc
from tests.helpers import TINY, rows
from torchmmc import Dirac, InputError, Polynomial
from torchmmc.sweeps.history import history_of


def test_estimate_gives_a_function_of_means_with_its_error():
    run = torchmmc.sample(
        Polynomial(4, [0, 0.5]), "eigen", warmup=50, steps=2000, seed=1, cluster_interval=50
    )
    ratio = run.estimate(lambda m2, m4: m4 / m2**2, "m2", "m4")
    assert abs(ratio["mean"] - (2 + 1 / 16)) < 4 * ratio["error"] < 0.05
    plain, listed = run.estimate(lambda m2: m2, "m2"), run.summary["observables"]["m2"]
    assert plain["mean"] == pytest.approx(listed["mean"])
    assert plain["error"] == pytest.approx(listed["error"], rel=4 / np.sqrt(2 * 39))
    assert run.estimate(np.diff, "eigenvalues")["error"].shape == (3,)
    with pytest.raises(InputError, match="Did you mean m2"):
        run.estimate(abs, "m22")


def test_array_observables_and_the_dirac_order_parameter(tmp_path, cli):
    job = {"warmup": 30, "steps": 80, "seed": 1, "folder": tmp_path / "run"}
    run = torchmmc.sample(Dirac(2, 2, 0, -2, spectrum=True), **job)
    found, draws = run.summary["array_observables"]["dirac_spectrum"], run.samples["dirac_spectrum"]
    np.testing.assert_allclose(found["mean"], draws.mean((0, 1)), atol=1e-12)
    assert 0.5 < np.median(found["error"] / (draws.std((0, 1)) / 640**0.5)) < 3
    x = run.samples["eigenvalues"]
    order = (x.sum(3) ** 2).sum(2) / (2 * (x**2).sum((2, 3)))
    np.testing.assert_allclose(run.samples["dirac_order"], order)
    assert cli("report run order_parameter=dirac_order")[0] == 0
    assert float(rows(tmp_path / "run")[0]["susceptibility"]) == pytest.approx(4 * order.var())
    assert "Did you mean dirac_order" in cli("report run order_parameter=dirac_ord")[2]


@pytest.mark.parametrize(("g", "broken"), [(-1, False), (-4, True)])
def test_only_a_broken_symmetry_is_folded(g, broken):
    run = torchmmc.sample(torchmmc.Dirac10(8, g), "eigen", warmup=40, steps=200, seed=1)
    history = history_of(run, all_chains=False)
    heights, edges = history.density
    assert history.oriented == broken
    assert (abs(heights @ np.diff(edges**2) / 2) > 0.008) == broken


def test_tensorboard_sees_a_sweeps_couplings(cli, tmp_path):
    assert cli("-m", TINY, "model.g=range(-3.2,-2.85,0.3) hydra.sweep.dir=s")[0] == 0
    assert cli("resume s/1 run.steps=25")[0] == 0
    folders = {path.parent.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("events.*")}
    assert folders == {"s/0/N=4,g=-3.2", "s/1/N=4,g=-2.9"}
