"""Reweighting, against quadrature and orthogonal polynomials."""

import json
import math
import shutil
import sys

import numpy as np
import pytest
import torch

import torchmmc
from tests import formulas, quadrature
from tests.helpers import slow
from tests.sweeps.models import (
    CRITICAL,
    QUICK,
    USUAL,
    Landau,
    Logarithm,
    landau,
    landau_sweep,
    logarithm,
    off,
    one_matrix,
    quartic_heat,
    swept,
    top_of,
)
from tests.thermal_circle import free_model
from torchmmc import InputError, Polynomial
from torchmmc.analysis import clouds
from torchmmc.sweeps import ensembles


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    return landau_sweep(tmp_path_factory.mktemp("landau"))


@pytest.fixture(scope="module")
def curves(sweep):
    return sweep.reweight("b")


def test_peaks_crossings_and_the_collapse_are_those_of_landaus_theory(sweep, curves):
    peaks = curves.peaks("susceptibility")
    assert [row["N"] for row in peaks] == [2, 4, 8]
    for row in peaks:
        place, height = top_of(lambda b, n=row["N"]: landau(n, b)["susceptibility"], -2, 0.3)
        assert abs(off(row, place, "b")) < 4 and row["error"] < 0.1 / row["N"]
        assert abs(off(row, height, "height", "height_error")) < 4
    crossings = curves.crossings("binder")
    assert [(row["N"], row["other_N"]) for row in crossings] == [(2, 4), (2, 8), (4, 8)]
    for row in crossings:
        assert abs(off(row, CRITICAL, "b")) < 4
        assert abs(off(row, landau(2, CRITICAL)["binder"], "value", "value_error")) < 4

    found = curves.collapse("susceptibility")
    assert abs(off(found, CRITICAL, "b")) < 4 and found["p_value"] > 1e-3
    for name, exact in (("width_power", -1), ("height_power", 1)):
        assert abs(off(found[name], exact)) < 4 and found[name]["error"] < 0.1
        assert all(abs(off(pair[name], exact)) < 4 for pair in found["pairs"])
    squared = curves.collapse("binder", lambda n: n**2, {"nu": 2, "height_power": 0})
    assert squared["width_power"] == {"mean": -0.5, "error": 0}
    assert abs(off(squared, CRITICAL, "b")) < 4 and squared["p_value"] > 1e-3
    assert curves.collapse("susceptibility", fixed={"height_power": 0.5})["p_value"] < 1e-6

    (limit,) = sweep.extrapolate(peaks)
    assert abs(off(limit, CRITICAL)) < 4 and abs(off(limit, 1, "power", "power_error")) < 4
    (known,) = sweep.extrapolate(peaks, terms=["1/N"])
    assert abs(off(known, CRITICAL)) < 4 and known["error"] < limit["error"]


def test_estimates_and_histograms_between_the_runs(curves):
    where = {"N": 4, "b": 0.1}
    for name, exact in landau(4, 0.1).items():
        assert abs(off(curves.estimate(name, **where), exact)) < 4
    ratio = curves.estimate(lambda a, b: a / b, "susceptibility", "binder", **where)
    assert abs(off(ratio, np.divide(*landau(4, 0.1).values()))) < 4
    assert curves.estimate(lambda x: x, "eigenvalues", **where)["error"].shape == (4,)
    assert math.isnan(curves.estimate(lambda m1: 1 / m1, "m1", **where)["error"])

    m = np.linspace(0, 2, 4001)[1::2]
    weights = np.exp(-16 * (-0.2 * m**2 + m**4))
    edges = np.linspace(0, 0.6, 7)
    exact = np.histogram(m, edges, weights=weights / weights.sum())[0] / np.diff(edges)
    found = curves.histogram("abs_m1", edges, **where)
    assert np.abs(off(found, exact, "density")).max() < 4
    of_action = curves.histogram("action", 300, **where)
    mean = of_action["density"] @ np.diff(of_action["edges"] ** 2) / 2
    assert mean == pytest.approx(curves.estimate("action", **where)["mean"], abs=2e-3)


def test_pymbar_agrees(sweep, monkeypatch):
    monkeypatch.setattr(ensembles, "_SLOWER", math.inf)  # pymbar counts all draws alike
    monkeypatch.setitem(sys.modules, "jax", None)  # pymbar would switch it to 64 bits
    import pymbar

    curves = sweep.reweight("b")
    oracle = pymbar.MBAR(*curves.u_kn(N=4), solver_protocol=({"method": "adaptive"},))
    runs = [run for run in sweep.runs if run.config["model"]["N"] == 4]
    m2 = oracle.compute_expectations(np.concatenate([r.samples["m2"].ravel() for r in runs]))["mu"]
    for run, f, mean in zip(runs, oracle.f_k.tolist(), m2.tolist(), strict=True):
        where = {"N": 4, "b": run.config["model"]["b"]}
        assert curves.log_z(**where)["mean"] == pytest.approx(-f, abs=1e-5)
        assert curves.estimate("m2", **where)["mean"] == pytest.approx(mean, rel=1e-5)


def test_the_grid_changes_neither_a_result_nor_its_error(sweep, curves, monkeypatch):
    monkeypatch.setattr(clouds, "_on_a_grid", lambda *_: None)
    plain = sweep.reweight("b").estimate("specific_heat", N=8, b=0.1)
    monkeypatch.undo()
    assert curves.estimate("specific_heat", N=8, b=0.1) == pytest.approx(plain, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda c: c.estimate("m2", N=4, b=2), "outside the runs.*run b = 2 next"),
        (lambda c: c.estimate("m2", b=0.3), "choose one, as in N=2"),
        (lambda c: c.estimate("m2", N=5, b=0.3), "no curve for"),
        (lambda c: c.estimate("m2", N=4), "say where"),
        (lambda c: c.estimate("m2", N=4, b=0.3, c=1), "c is not a key"),
        (lambda c: c.peaks("suceptibility"), "Did you mean susceptibility"),
        (lambda c: c.peaks("eigenvalues"), "is an array"),
        (lambda c: c.collapse("binder", fixed={"eta": 1}), "fixed.eta is not a key"),
        (lambda c: c.collapse("binder", N=4), "several sizes"),
    ],
)
def test_a_bad_request_names_its_cause(curves, call, words):
    with pytest.raises(InputError, match=words):
        call(curves)


def test_a_maximum_at_the_edge_is_no_peak(curves, caplog):
    assert curves.peaks("abs_m1") == [] and "no clear peak" in caplog.text


def test_an_entry_of_a_list_gives_log_z_and_the_specific_heat_of_orthogonal_polynomials(tmp_path):
    def coefficients(b):
        return [0, b, 0, 1]

    sweep = swept(tmp_path, [Polynomial(3, coefficients(b)) for b in (-2, -1, 0)])
    curves, where = sweep.reweight("coefficients.1"), {"coefficients.1": -0.6}
    rise = quadrature.log_z(3, coefficients(-0.6)) - quadrature.log_z(3, coefficients(-2))
    assert abs(off(curves.log_z(**where), rise)) < 4
    assert abs(off(curves.estimate("specific_heat", **where), quartic_heat(3, -0.6))) < 4
    exact = one_matrix(3, lambda x: 3 * (x**4 - 0.6 * x**2))["action"]
    assert abs(off(curves.estimate("action", **where), exact)) < 4


def test_a_coupling_that_is_not_linear_needs_its_action_and_the_right_one(tmp_path):
    sweep = swept(tmp_path, [Logarithm(4, mu) for mu in (0.5, 0.9, 1.5)])
    with pytest.raises(InputError, match=r"S is not linear in mu.*action="):
        sweep.reweight("mu")
    with pytest.raises(InputError, match="does not give the S"):
        sweep.reweight("mu", action=lambda N, mu: Logarithm(N, 1.01 * mu))
    with pytest.raises(InputError, match="no parameter mu"):
        sweep.reweight("mu", action=lambda N, m: Logarithm(N, m))
    curves, exact = sweep.reweight("mu", action=Logarithm), logarithm(4, 1.2)
    for name in ("m2", "action"):
        assert abs(off(curves.estimate(name, mu=1.2), exact[name])) < 4
    assert abs(off(curves.log_z(mu=1.2), exact["log_z"] - logarithm(4, 0.5)["log_z"])) < 4


class Field(torchmmc.Action):
    """A Gaussian in which the entries off the diagonal have the precision 1 + exp(h)."""

    def __init__(self, N, h):
        super().__init__(N)
        self.h = h

    def forward(self, phi):
        return phi.abs().square().sum((1, 2)) / 2 + math.exp(self.h) * phi[:, 0, 1].abs() ** 2

    def observables(self, phi):
        return {"coupled": math.exp(self.h) * phi[:, 0, 1].abs() ** 2}


def test_kept_matrices_serve_any_coupling_and_observables_that_contain_it(tmp_path):
    with pytest.raises(InputError, match="kept no matrices"):
        bare = swept(tmp_path / "a", [Field(2, 0), Field(2, 1)], sampler="hmc", steps=50)
        bare.reweight("h", Field)
    sweep = swept(tmp_path / "b", [Field(2, 0), Field(2, 1)], sampler="hmc", keep_matrices=2)
    for run in sweep.runs:
        h = run.config["model"]["h"]
        run.measure(corner=lambda x: x[:, 0, 1].abs() ** 2, own=lambda x, h=h: h * x[:, 0, 0].real)
    curves, exact = sweep.reweight("h", Field), 1 / (1 + math.exp(0.4))
    assert abs(off(curves.estimate("corner", h=0.4), exact)) < 4
    assert abs(off(curves.estimate("coupled", h=0.4), 1 - exact)) < 4
    with pytest.raises(InputError, match="own differs between the runs"):
        curves.estimate("own", h=0.4)


@pytest.mark.parametrize(("key", "values"), [("temperature", (0.7, 0.8)), slow("mass", (1, 1.3))])
def test_a_thermal_circle_is_reweighted_with_its_energy(key, values, tmp_path):
    def model(**changes):
        keys = {"temperature": 0.75, "mass": 1.15, "coupling": 0} | changes
        return torchmmc.Bfss(2, 2, 4, **keys)

    def energy(temperature):
        return 1.15**2 * free_model(model(temperature=temperature), 1.15)[0]

    sweep = swept(tmp_path, [model(**{key: x}) for x in values], sampler="hmc", keep_matrices=2)
    where = {key: float(np.mean(values))}
    exact = dict(zip(("extent", "polyakov"), free_model(model(), 1.15), strict=False))
    exact |= {"energy": energy(0.75), "primitive_energy": energy(0.75)}
    heat = {"specific_heat": (energy(0.751) - energy(0.749)) / 0.002}
    recorded = sweep.reweight(key)
    for name, value in (exact | (heat if key == "temperature" else {})).items():
        assert abs(off(recorded.estimate(name, **where), value)) < 4, name
    if key == "mass":
        with pytest.raises(InputError, match="specific heat contains mass"):
            recorded.estimate("specific_heat", **where)
        evaluated = sweep.reweight(key, action=lambda mass: model(mass=mass))
        for name, value in (exact | heat).items():
            assert abs(off(evaluated.estimate(name, **where), value)) < 4, name


class Walled(torchmmc.EigenvalueAction):
    def __init__(self, N, w):
        super().__init__(N)
        self.w = w

    def from_eigenvalues(self, x):
        return torch.where(x > -self.w, self.w * x**2, math.inf).sum(-1)


def test_a_coupling_that_moves_a_wall_is_refused(tmp_path):
    sweep = swept(tmp_path, [Walled(2, 1.0), Walled(2, 1.1)], steps=100)
    with pytest.raises(InputError, match="not linear in w"):
        sweep.reweight("w")
    with pytest.raises(InputError, match="w moves a wall"):
        sweep.reweight("w", Walled)


class Kinked(Landau):
    def __init__(self, N, b):
        super().__init__(N, abs(b))


def test_runs_on_both_sides_of_a_kink_are_refused(tmp_path):
    """Each alone finds S linear."""
    sweep = swept(tmp_path, [Kinked(2, -0.2), Kinked(2, 0.3)], steps=50)
    with pytest.raises(InputError, match=r"not those that .* expects"):
        sweep.reweight("b")


def test_a_gap_names_the_coupling_to_run_next_and_that_closes_it(tmp_path):
    with pytest.raises(InputError, match=r"do not overlap; run b = -0\.3 next"):
        swept(tmp_path, [Landau(8, b) for b in (-1.0, 0.4)]).reweight("b")
    curves = swept(tmp_path, [Landau(8, 0.6)]).reweight("b")
    assert abs(off(curves.estimate("binder", b=0.5), landau(8, 0.5)["binder"])) < 4
    for refused in (lambda: curves.estimate("m2", b=0), lambda: curves.peaks("susceptibility")):
        with pytest.raises(InputError, match=r"run b = -0\.3 next"):
            refused()
    closed = swept(tmp_path, [Landau(8, b) for b in (-0.6, -0.3, 0.05)]).reweight("b")
    assert not closed.notes and len(closed.peaks("susceptibility")) == 1


class Hidden(torchmmc.TraceAction):
    """Two deep wells of the trace, which the coupling b does not tell apart."""

    def __init__(self, N, b):
        super().__init__(N, degree=2)
        self.b = b

    def from_traces(self, t):
        m = t[..., 1] / self.N
        return self.b * (t[..., 2] - self.N * m**2) + 30 * ((m - 1) * (m + 3)) ** 2


def test_a_run_that_its_neighbour_contradicts_is_refused(tmp_path):
    for b, m in ((20, 1), (22, -3)):
        sweep = swept(tmp_path, [Hidden(2, b)], sampler="hmc", init=m * np.eye(2))
    with pytest.raises(InputError, match=r"disagree on m2 .* not in equilibrium"):
        sweep.reweight("b")


class Tilted(torchmmc.Action):
    """Wells near λ = ±4 that no chain leaves."""

    def __init__(self, N, h):
        super().__init__(N)
        self.coefficients = [h, -8, 0, 0.25]

    def forward(self, phi):
        return formulas.polynomial(phi, self.N, self.coefficients)


@pytest.mark.slow
def test_draws_that_were_allotted_to_vacua_count_by_their_weights(tmp_path):
    def exact(h):
        return quadrature.moment(2, np.array(Tilted(2, h).coefficients), 1)

    job = USUAL | {"sampler": "hmc_c", "cluster_proposals": 0, "hop_proposals": 0}
    sweep = swept(tmp_path, [Tilted(2, h) for h in (-0.45, -0.55)], **job)
    assert all(np.ptp(run.weights) > 0 for run in sweep.runs)
    found = sweep.reweight("h").estimate("m1", h=-0.5)
    assert abs(off(found, exact(-0.5))) < 4
    doubts = [run.summary["observables"]["m1"]["weight_error"] for run in sweep.runs]
    assert min(doubts) / 2 < found["error"] < 2 * max(doubts)

    run, ours = sweep.runs[0], sweep.runs[0].summary["observables"]["m1"]
    shares = run.histogram("m1", [-6, -2, 2, 6])
    assert abs(16 * (shares["density"] @ [-1, 0, 1]) - exact(-0.45)) < 64 * shares["error"][2]
    (theirs := run.to_pyerrors()["m1"]).gamma_method()
    assert (theirs.value, theirs.dvalue) == pytest.approx((ours["mean"], ours["error"]), rel=0.05)


def test_a_copy_counts_once_and_an_old_folder_of_a_built_in_model_is_evaluated(tmp_path):
    sweep = swept(tmp_path / "new", [torchmmc.Dirac10(3, g) for g in (-1, -1.4)])
    found = sweep.reweight("g").estimate("m2", g=-1.2)
    for record in shutil.copytree(tmp_path / "new", tmp_path / "old").glob("*/run.json"):
        old = json.loads(record.read_text())
        record.write_text(json.dumps({k: v for k, v in old.items() if k != "variation"}))
    for folders in (["old"], ["new", "old"]):
        again = torchmmc.load_sweep(*(tmp_path / name for name in folders)).reweight("g")
        assert again.estimate("m2", g=-1.2) == pytest.approx(found, rel=1e-4)


def test_building_an_action_again_leaves_the_users_random_numbers_alone(tmp_path):
    class Noisy(Landau):
        def __init__(self, N, b):
            super().__init__(N, b + float(torch.rand(())) + np.random.rand())

    action = Noisy(2, 0.0)
    before = torch.get_rng_state(), np.random.get_state()[2]
    sweep = swept(tmp_path, [action], steps=10)
    assert torch.equal(torch.get_rng_state(), before[0]) and np.random.get_state()[2] == before[1]
    assert sweep._points[0].contents.record["variation"]["couplings"] == {}


def test_a_resumed_run_that_cannot_build_its_action_again_keeps_its_draws(tmp_path, monkeypatch):
    swept(tmp_path, [Landau(2, 0.0), Landau(2, 0.1)], steps=20)
    monkeypatch.setattr("torchmmc.targets.variation.rebuilt", None)
    job = QUICK | {"steps": 40, "cluster_interval": 512}
    assert torchmmc.sample(Landau(2, 0.0), folder=tmp_path / "0", **job).summary["draws"] == 40
    with pytest.raises(InputError, match="for some draws"):
        torchmmc.load_sweep(tmp_path).reweight("b")


@pytest.mark.slow
def test_a_phase_that_a_run_has_missed_by_chance_is_no_contradiction(tmp_path):
    """At the first coupling the symmetric phase is due in a few draws, which matter."""
    for seed in range(1, 5):
        actions = [torchmmc.Dirac10(40, g) for g in (-3.2, -3.19)]
        assert not swept(tmp_path / str(seed), actions, seed, **USUAL).reweight("g").notes


def test_an_observable_whose_error_the_runs_withhold_has_none_on_the_curve(tmp_path):
    sweep = swept(tmp_path, [Landau(2, 0.2), Landau(2, 0.4)])
    for run in sweep.runs:
        run.derive(pole=lambda m1: 1 / m1**2)
    curves = sweep.reweight("b")
    assert math.isnan(curves.estimate("pole", b=0.3)["error"])
    with pytest.raises(InputError, match="tails of pole"):
        curves.peaks("pole")
