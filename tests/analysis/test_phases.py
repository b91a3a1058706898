"""Weights with a phase, against Gaussian integrals and Hermite's polynomials."""

import cmath
import json
import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchmmc
from tests.fermions import Characteristic, ImaginaryField, characteristic
from tests.formulas import t
from tests.helpers import Formula, SpectrumFormula, logged_steps, pull, warned
from tests.sweeps.models import off, swept
from torchmmc import InputError
from torchmmc.analysis.draws import VACUUM, MemoryDraws
from torchmmc.analysis.estimator import Estimator
from torchmmc.analysis.mixture import Mixture
from torchmmc.analysis.occupancy import Occupancy
from torchmmc.analysis.phases import Phases
from torchmmc.analysis.tables import summary_text
from torchmmc.data import COSINE, SINE

QUICK = {"search": False, "warmup": 60, "steps": 1000, "seed": 1}


def powers(phi):
    return torch.stack([t(phi, 1), t(phi, 2)], 1) / phi.shape[-1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("field")


@pytest.fixture(scope="module")
def field(folder):
    options = {"observables": {"powers": powers}, "keep_matrices": 2, "folder": folder}
    return torchmmc.sample(ImaginaryField(2, 1.0), **options, **QUICK)


def test_the_means_are_those_with_the_phase(field):
    summary = field.summary
    assert abs(off(summary["sign"], math.exp(-0.5))) < 4 and summary["warnings"] == []
    assert pull(field, "m2", 0.75) < 4 and abs(off(summary["phase_quenched"]["m2"], 1)) < 4
    assert abs(off(summary["observables"]["m1"], -0.5, "imaginary", "imaginary_error")) < 4
    both = {k: np.array(v) for k, v in summary["array_observables"]["powers"].items()}
    assert (abs(off(both, [0, 0.75])) < 4).all()
    assert (abs(off(both, [-0.5, 0], "imaginary", "imaginary_error")) < 4).all()
    header, *lines = summary_text(summary).splitlines()
    assert header.split()[-4:] == ["imaginary", "error", "quenched", "error"]
    printed = next(line.split()[1] for line in lines if line.startswith("sign "))
    assert float(printed) == pytest.approx(summary["sign"]["mean"], abs=1e-3)


def test_all_that_is_made_of_the_draws_has_the_phase(field, folder):
    m2 = field.summary["observables"]["m2"]
    assert (field.weights * field.samples["m2"]).sum() == pytest.approx(m2["mean"])
    assert field.weights.sum() == pytest.approx(1) and field.weights.min() < 0
    assert field.estimate("m2") == pytest.approx({k: m2[k] for k in ("mean", "error")})
    assert field.to_pyerrors()["m2"].value == pytest.approx(m2["mean"])
    assert logged_steps(folder, "mean/sign")

    # The variance of m₁ needs the square of its imaginary mean.
    field.derive(square=lambda m1: m1**2)
    assert abs(off(field.estimate(lambda a, b: b - a**2, "m1", "square"), 0.25)) < 4
    assert abs(off(field.estimate("m1"), -0.5j)) < 4
    field.measure(corner=lambda phi: phi[:, 0, 0].real ** 2)
    loaded = torchmmc.load(folder)
    assert pull(loaded, "corner", 0.25) < 4
    assert abs(off(loaded.summary["phase_quenched"]["corner"], 0.5)) < 4

    found = field.histogram("m1", np.linspace(-1.5, 1.5, 13))
    x = np.linspace(-1.5, 1.5, 2401)[1::2].reshape(12, -1)
    exact = (np.exp(0.5 - 2 * x**2) * np.cos(2 * x)).mean(1) * (2 / np.pi) ** 0.5
    assert (abs(off(found, exact, "density")) < 4).all() and found["density"].min() < 0


@pytest.mark.parametrize("x", [1.3, 0.4 + 0.5j])
def test_a_determinant_with_a_sign_or_a_phase(x):
    run, exact = torchmmc.sample(Characteristic(2, x), **QUICK), characteristic(2, x)[1]
    assert abs(off(run.estimate("m2"), exact)) < 4 and run.summary["compiled"] is True
    assert abs(off(run.summary["phase_quenched"]["m2"], exact)) > 6
    assert ("softening" in run.summary["parameters"]) == (x == 1.3)
    assert ("imaginary" in run.summary["sign"]) == (x != 1.3)


@pytest.mark.parametrize(
    "action",
    [
        Characteristic(2, 1.3, power=2),
        Formula(2, lambda phi: (phi @ phi).diagonal(0, 1, 2).sum(1) + 2j),
    ],
)
def test_a_constant_phase_is_none(action):
    summary = torchmmc.sample(action, **QUICK | {"steps": 50}).summary
    assert summary["sign"] is None and "phase_quenched" not in summary
    assert "imaginary" not in summary["observables"]["m2"]


def test_a_complex_action_of_eigenvalues_is_sampled_as_matrices():
    action = SpectrumFormula(2, lambda x: (x**2 + 1j * x).sum(-1))
    assert pull(torchmmc.sample(action, **QUICK), "m2", 0.75) < 4
    with pytest.raises(InputError, match="needs a real TraceAction"):
        torchmmc.sample(action, "eigen")


@pytest.mark.parametrize(
    ("action", "words"),
    [(ImaginaryField(2, 6.0), "sign is lost"), (Characteristic(2, 1.0, power=0.5), "not whole")],
)
def test_means_that_the_sign_leaves_open_are_withheld(action, words, cli, tmp_path):
    options = QUICK | {"steps": 200, "relative_error": {"m2": 0.5}, "folder": tmp_path / "run"}
    run = torchmmc.sample(action, **options)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert all(own["mean"] is own["error"] is None for own in summary["observables"].values())
    assert summary["phase_quenched"]["m2"]["error"] < 0.1 and not summary["converged"]
    assert warned(run, words) and warned(run, "m2 is withheld") and not warned(run, "not finite")
    assert math.isnan(run.estimate("m2")["mean"]) and np.isnan(run.weights).all()
    assert np.isnan(run.histogram("m2")["density"]).all() and run.to_pyerrors() == {}
    assert cli("report run")[0] == 0


def test_a_run_goes_on_until_a_faint_sign_is_known():
    run = torchmmc.sample(ImaginaryField(2, 2.2), **QUICK | {"steps": None})
    assert run.summary["steps"] > 1000 and run.summary["converged"]
    assert pull(run, "m2", 1 - 1.1**2) < 4


def test_the_errors_are_honest_for_correlated_draws():
    pulls, random = [], np.random.default_rng(0)
    for _ in range(100):
        x = lfilter([0.75**0.5], [1, -0.5], random.normal(size=(4, 520)))[:, 20:]
        phase = {COSINE: np.cos(1.3 * x + 1), SINE: np.sin(1.3 * x + 1)}
        (draws := MemoryDraws()).append({"action": x**2, VACUUM: np.zeros(x.shape, int)} | phase)
        estimator = Estimator(draws, Mixture(Occupancy(draws, None, False)))
        parts = Phases.of(estimator).parts(estimator.series("action"))
        found = [estimator.mean(part).quoted() for part in parts]
        pulls.append([off(found[0], 1 - 1.3**2), off(found[1], 0)])
    assert (abs(np.std(pulls, 0) - 1) < 0.25).all() and (abs(np.mean(pulls, 0)) < 0.4).all()


def test_runs_are_reweighted_with_their_phase(tmp_path):
    options = {"sampler": "hmc", "steps": 1000}
    actions = [Characteristic(2, 1.3, stiffness) for stiffness in (0.8, 1.1, 1.5)]
    curves = swept(tmp_path / "a", actions, **options).reweight("stiffness")
    (log_z, m2), least = characteristic(2, 1.3, 1.25), characteristic(2, 1.3, 0.8)[0]
    assert abs(off(curves.estimate("m2", stiffness=1.25), m2)) < 4
    assert abs(off(curves.log_z(stiffness=1.25), log_z - least)) < 4
    found = curves.histogram("m2", np.linspace(0, 12, 600), stiffness=1.25)
    assert found["density"] @ np.diff(found["edges"]) > 1  # what is negative has been cut off

    sweep = swept(tmp_path / "b", [ImaginaryField(2, h) for h in (0.5, 0.7)], **options)
    with pytest.raises(InputError, match="phase depends on h"):
        sweep.reweight("h", action=ImaginaryField).estimate("m2", h=0.6)


@pytest.mark.slow
@pytest.mark.parametrize("x", [1.3, 0.2, 0.4 + 0.5j])
def test_log_z_has_the_phase(x):
    found, exact = torchmmc.log_partition(Characteristic(2, x), seed=1), characteristic(2, x)[0]
    assert abs(off(found, exact.real, "log_z")) < 4 and found["log_z"] < found["phase_quenched"]
    assert abs(cmath.exp(1j * (found["phase"] - exact.imag)) - 1) < 4 * found["error"]
    assert math.isnan(torchmmc.log_partition(ImaginaryField(2, 6.0), seed=1)["log_z"])


def two_wells(tilt):
    """Gaussian wells at Φ = ±3, of which the phase takes exp(−2) off the upper one's weight."""

    def formula(phi):
        centre = t(phi, 1) / 2
        return t(phi, 2) - 12 * centre.abs() + (centre > 0) * (4j * centre - tilt)

    return Formula(2, formula)


@pytest.mark.slow
def test_vacua_count_with_their_mean_phases():
    run = torchmmc.sample(two_wells(1.0), seed=1)
    weight = np.exp(1 - 2 - 12j)
    assert abs(off(run.estimate("m1"), (weight * (3 - 1j) - 3) / (weight + 1))) < 4
    assert torchmmc.find_transition(two_wells, -2, 6, seed=1) == pytest.approx(2, abs=0.8)
    (row,) = torchmmc.phase_diagram(two_wells, tilt=(-6, 9), seed=1)["boundaries"]
    assert abs(off(row, 2, "tilt")) < 4 and row["error"] < 0.6
