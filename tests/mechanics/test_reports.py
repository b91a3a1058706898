import csv
import json
import shutil

import numpy as np
import pytest

import torchmmc
from tests.helpers import (
    logged_steps,
    slow,
)
from tests.thermal_circle import Potential, free_model, tr
from torchmmc.report.limits import continuum
from torchmmc.storage.layout import run_folders
from torchmmc.sweeps.points import Point, read_point

SMALL = "model=bfss model.N=2 model.matrices=2 model.mass=1"
SHORT = "run.warmup=20 run.steps=200 run.seed=1 sampler.search=false"


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_sweep_over_sites_is_reported_exported_and_extrapolated(cli, tmp_path):
    keys = "model.coupling=0 model.gauged=false,true model.sites=3,4,6,8 hydra.sweep.dir=s"
    assert cli("-m", SMALL, SHORT, keys)[0] == 0
    code, out, _ = cli("report s")
    assert code == 0 and out.count("in powers of a^2") == 2
    rows = [
        row for row in table(tmp_path / "s/report/continuum.csv") if row["observable"] == "energy"
    ]
    exact = 6 * 0.5 / np.tanh(0.5) / 4  # six oscillators
    assert rows[0]["model.gauged"] == "False" and rows[0]["dof"] == "2"
    assert abs(float(rows[0]["limit"]) - exact) < 4 * float(rows[0]["error"]) < 0.3 * exact
    assert cli("report s/7")[0] == cli("export s/7 run.nc")[0] == 0
    for name in ("s/report/continuum_2", "s/report/angles", "s/7/report/angles"):
        assert (tmp_path / f"{name}.png").exists()
    assert logged_steps(tmp_path / "s/7", "polyakov") == list(range(1, 221))
    assert logged_steps(tmp_path / "s/7", "angles")


@pytest.mark.parametrize(("derivative", "power"), [("forward", 2), slow("three_point", 1)])
def test_the_continuum_limit_takes_the_power_of_the_derivative(derivative, power, tmp_path):
    def point(slices):
        lattice = {"sites": slices, "temperature": 0.5, "derivative": derivative, "gauged": True}
        values = {"energy": (3 + (2 / slices) ** power, 1e-3), "action": (slices, 0.1)}
        summary = {"status": "finished", "warnings": []}
        return Point(tmp_path, summary, {"model": {"slices": slices}}, values, lattice=lattice)

    (text,) = continuum([point(slices) for slices in (4, 6, 8, 12)], tmp_path)
    (row,) = table(tmp_path / "continuum.csv")
    assert float(row["limit"]) == pytest.approx(3) and "0.0/2" in text and not row["notes"]
    assert not continuum([point(4), point(4)], tmp_path)


def test_the_specific_heat_is_the_slope_of_the_energy():
    def model(temperature):
        return torchmmc.Bfss(2, 2, 4, temperature, mass=1, coupling=0)

    run = torchmmc.sample(model(0.7), seed=1, warmup=20, search=False)
    value, error = run.estimate("specific_heat").values()
    slope = (free_model(model(0.701))[0] - free_model(model(0.699))[0]) / 0.002
    assert abs(value - slope) < 4 * error < slope / 3


@pytest.mark.slow
def test_the_continuum_limit_of_two_matrices_is_their_ground_state(cli, tmp_path):
    """Rinaldi and others, arXiv:2108.02942, diagonalise the Hamiltonian."""
    keys = "model.temperature=0.15 model.sites=24,32,48,64,96 run.seed=1 hydra.sweep.dir=s"
    assert cli("-m", SMALL, keys)[0] == cli("report s")[0] == 0
    (row,) = (r for r in table(tmp_path / "s/report/continuum.csv") if r["observable"] == "energy")
    energy, error = 4 * float(row["limit"]), 4 * float(row["error"])
    print(row)
    assert abs(energy - 3.515646) < min(4 * error, 0.01 * 3.515646)


def lattice_runs(folder, mass, sizes):
    """The mass is hidden in a closure, so no key tells the models apart."""
    for sites in sizes:
        action = Potential(2, lambda x: mass**2 * tr(x @ x).sum(-1), sites=sites, gauged=False)
        job = {"warmup": 10, "steps": 200, "seed": 1, "folder": folder / f"{mass}_{sites}"}
        torchmmc.sample(action, "hmc", **job)


def limits(folder):
    points = [read_point(each) for each in run_folders(folder)]
    (folder / "continuum.csv").unlink(missing_ok=True)
    texts = continuum(points, folder)
    rows = table(folder / "continuum.csv") if (folder / "continuum.csv").exists() else []
    return [
        (float(r["limit"]), float(r["error"])) for r in rows if r["observable"] == "energy"
    ], texts


def test_no_fit_runs_through_copies_or_through_different_models(tmp_path):
    lattice_runs(tmp_path, 1, (8, 12))
    alone, _ = limits(tmp_path)
    shutil.copytree(tmp_path / "1_8", tmp_path / "backup" / "1_8")
    assert limits(tmp_path)[0] == alone

    lattice_runs(tmp_path, 3, (8, 12))
    for (limit, error), mass in zip(limits(tmp_path)[0], (1, 3), strict=True):
        assert abs(limit - 3 / 4 * mass / 2 / np.tanh(mass / 2)) < 4 * error

    for path in tmp_path.rglob("run.json"):  # as older releases wrote them
        record = json.loads(path.read_text())
        path.write_text(json.dumps({k: v for k, v in record.items() if k != "potential"}))
    found, (text,) = limits(tmp_path)
    assert not found and "no continuum limit" in text
