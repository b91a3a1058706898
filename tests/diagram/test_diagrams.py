import csv
import json
from functools import partial

import numpy as np
import pytest
import torch

import torchmmc
from tests.formulas import t
from tests.helpers import CPU, Formula, SpectrumFormula, TraceFormula, pull
from tests.sweeps.models import Landau, landau, top_of
from torchmmc import Dirac, Dirac10, FuzzySphere, InputError, Multitrace, phase_diagram
from torchmmc.diagram.one_loop import order_parameter
from torchmmc.diagram.results import large_n_rows
from torchmmc.targets import make_target
from torchmmc.vacua.standalone import SearchOptions, vacua_of


def read(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_the_command_finds_the_first_order_boundary_of_dirac10(cli, tmp_path):
    code, out, _ = cli("diagram model.N=50 model.g=interval(-3.6,-2.6) hydra.run.dir=d")
    (row,) = read(tmp_path / "d" / "boundaries.csv")
    assert code == 0 and "equal weights" in out
    assert float(row["model.g"]) == pytest.approx(-3.187, rel=0.005)
    assert (row["N"], row["order"], row["phase_above"]) == ("50", "first", "one cut, symmetric")
    limits = [float(limit["model.g"]) for limit in read(tmp_path / "d" / "limits.csv")]
    assert min(limits) < float(row["model.g"]) < max(limits)
    assert (tmp_path / "d" / "diagram.pdf").exists()


@pytest.mark.slow
def test_an_entry_of_a_list_is_a_coupling_and_sizes_are_extrapolated(cli, tmp_path):
    job = "model=polynomial model.coefficients.1=interval(-2,0) model.N=15,30 hydra.run.dir=d"
    assert "/N^(4/3) over N = 15, 30" in cli("diagram", job)[1]
    assert len(read(tmp_path / "d" / "boundaries.csv")) == 2
    (row,) = read(tmp_path / "d" / "large_n.csv")
    assert float(row["model.coefficients.1"]) == pytest.approx(-2 * 0.25**0.5, rel=0.02)


@pytest.mark.slow
def test_a_range_with_no_boundary_says_so(cli):
    assert "no boundary in this range" in cli("diagram model.N=6 model.g=interval(0,1)")[1]


def test_where_the_action_is_unbounded_is_marked():
    def build(c):  # below zero it keeps a local minimum
        return TraceFormula(6, lambda x: 6 * (x[..., 2] + c * x[..., 4]))

    result = phase_diagram(build, c=(-0.03, 0.2))
    (edge,) = result["limits"]
    assert result["boundaries"] == [] and abs(edge["c"]) <= 1.01 * edge["error"] < 1e-3
    assert {row["phase"] for row in result["points"] if row["c"] < -1e-3} == {"unbounded"}
    with pytest.raises(InputError, match="unbounded"):
        phase_diagram(lambda c: Multitrace(4, -1, c), c=(0, 0.5))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "needs a range"),
        ("model.g=interval(-3,-3)", "is empty"),
        ("model=fuzzy_sphere model.{b,c,kinetic}=interval(1,2)", "one or two couplings, not for 3"),
        ("model.gg=interval(1,2)", "Did you mean model.g?"),
        ("model.N=interval(4,8)", "N is no coupling"),
        ("model.g=-3,-2", "takes interval(LOW,HIGH)"),
        ("model=polynomial model.coefficients.9=interval(1,2)", "coefficients"),
    ],
)
def test_a_bad_range_gets_a_message(arguments, words, cli, tmp_path):
    each = " ".join(f"model.{key}=interval(1,2)" for key in ("b", "c", "kinetic"))
    code, _, err = cli("diagram", arguments.replace("model.{b,c,kinetic}=interval(1,2)", each))
    assert code == 2 and words in err and not list(tmp_path.iterdir())


def quartic(N, g):
    return TraceFormula(N, lambda x: N * (x[..., 2] / 2 + g * x[..., 4] / 4))


def first_order(result):
    return [row for row in result["boundaries"] if row["order"] == "first"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_the_end_of_a_well_is_a_limit(seed):
    edge, end = reversed(phase_diagram(partial(quartic, 64), g=(-0.2, 0.2), seed=seed)["limits"])
    assert end["criterion"] == "end of the well" and abs(end["g"] + 1 / 12) < 0.008
    assert abs(edge["g"]) <= 1.01 * edge["error"]


@pytest.mark.slow
def test_the_end_of_a_well_that_must_be_sampled():
    """Chains leave it a little before its minimum ends, which at this N is near −0.106."""

    def build(g):
        return Formula(16, lambda phi: 16 * (t(phi, 2) / 2 + g * t(phi, 4) / 4))

    (row,) = phase_diagram(build, g=(-0.2, -0.02), seed=1)["limits"]
    assert row["criterion"] == "end of the well" and -0.106 < row["g"] < -0.075


@pytest.mark.slow
def test_the_end_of_the_quartics_well_is_extrapolated_to_pure_gravity():
    (row,) = phase_diagram(quartic, g=(-0.12, -0.06), N=[24, 48, 96], seed=1)["large_n"]
    assert abs(row["g"] + 1 / 12) < 4 * row["error"] < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_a_wall_on_one_side_leaves_no_symmetry(seed):
    def build(b):
        return SpectrumFormula(12, lambda x: (6 * b * x**2).where(x > -2.5, np.inf).sum(-1))

    result = phase_diagram(build, b=(0.05, 2), seed=seed)
    assert {row["phase"] for row in result["points"]} == {"one cut"}
    assert result["boundaries"] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_a_crossover_is_no_jump(seed):
    result = phase_diagram(lambda b: FuzzySphere(3, b, 10), b=(-20, -2), seed=seed)
    assert {row["order"] for row in result["boundaries"]} == {"continuous"}
    point = min(result["points"], key=lambda row: abs(row["b"] + 9.5))
    run = torchmmc.sample(FuzzySphere(3, point["b"], 10), "hmc", steps=20000, seed=seed)
    assert pull(run, "abs_m1", point["order_parameter"], point["order_parameter_error"]) < 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_one_transition_is_one_boundary(seed):
    (row,) = first_order(phase_diagram(lambda g: Dirac10(12, g), g=(-6, -2), seed=seed))
    assert abs(row["g"] + 3.187) < 4 * row["error"] < 0.2


@pytest.mark.parametrize(
    "action",
    [
        Dirac10(12, -2),
        Dirac10(12, -5),
        Dirac10(12, -3.2),
        Multitrace(6, -3, 2),
        torchmmc.Polynomial(16, [0.05, -2, 0, 0.5]),
    ],
)
@pytest.mark.slow
def test_the_order_parameter_at_one_loop_is_that_of_a_run(action):
    vacua = vacua_of(action, SearchOptions())
    mean, error = order_parameter(make_target(action, CPU), vacua)
    run = torchmmc.sample(action, "eigen", seed=1)
    assert pull(run, "abs_m1" if vacua.even else "m1", mean, error) < 4 and error < 0.2


class Wells(torchmmc.Action):
    """Two Gaussian wells of different widths, whose weights are equal at g = 0.3."""

    def __init__(self, N, g):
        super().__init__(N)
        self.g = g

    def forward(self, phi):
        one = torch.eye(self.N)
        narrow = 8 * t(phi - 3 * one, 2) - self.N**2 / 2 * np.log(8) + 60 * (self.g - 0.3)
        return -torch.logaddexp(-t(phi + 3 * one, 2), -narrow)


@pytest.mark.slow
def test_a_users_action_is_sampled_carried_and_resumed(tmp_path):
    def build(g):
        return Formula(2, lambda phi: 1 / 0) if g == 1 else Wells(2, g)

    job = {"g": (-0.2, 1), "folder": tmp_path, "warmup": 30, "steps": 40}
    result = phase_diagram(build, seed=1, **job)  # the calls that resume must keep it
    (row,) = result["boundaries"]
    assert abs(row["g"] - 0.3) < 4 * row["error"] < 0.03
    assert [row["g"] for row in result["points"] if row["phase"] == "failed"] == [1]
    summaries = [json.loads(path.read_text()) for path in tmp_path.glob("points/*/summary.json")]
    searches = [summary["search"] for summary in summaries]
    carried, fresh = ([s["starts"] for s in searches if bool(s["carried"]) == k] for k in (1, 0))
    assert max(carried) < min(fresh) / 2
    assert phase_diagram(build, **job)["boundaries"] == result["boundaries"]
    with pytest.raises(InputError, match="different run"):
        phase_diagram(lambda g: Wells(2, g + 1), **job)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "low", "high", "exact"),
    [
        (lambda N, g: torchmmc.Polynomial(N, [0, g, 0, 2]), -5, -1, -2 * 2**0.5),
        (Dirac10, -3.6, -2.6, -3.187),
        (lambda N, g: Dirac(N, 0, 1, g), -8, -4, -4 * 2**0.5),
    ],
)
def test_exact_boundaries_at_large_n(build, low, high, exact):
    (row,) = phase_diagram(build, g=(low, high), N=[24, 48, 96])["large_n"]
    print(row)
    assert row["g"] == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("p", "q", "published"), [(1, 1, -2.4), (2, 0, -2.8)])
def test_dirac_ensembles_beside_the_published_values(p, q, published):
    found = phase_diagram(lambda g: Dirac(6, p, q, g), g=(-3.5, -1.5), seed=1)["boundaries"]
    print(found)
    (row,) = [row for row in found if row["criterion"].startswith("peak")]
    assert row["g"] == pytest.approx(published, abs=0.2)  # they were read off plots at N = 5 to 10


@pytest.mark.slow
def test_the_multitrace_plane():
    found = phase_diagram(lambda b, c: Multitrace(49, b, c), b=(-4, -1), c=(1.2, 3))["boundaries"]
    first = sorted((row["b"], row["c"]) for row in found if row["order"] == "first")
    assert np.interp(-2.6325, *np.transpose(first)) == pytest.approx(1.733, abs=0.005)
    continuous = [row for row in found if row["order"] == "continuous"]
    assert len(continuous) >= 2
    for row in continuous:
        assert row["b"] == pytest.approx(-2 * row["c"] ** 0.5, rel=0.02)


@pytest.mark.slow
def test_the_fuzzy_spheres_plane():
    result = phase_diagram(
        lambda b, c: FuzzySphere(12, b, c), b=(-1000, -10), c=(500, 8000), seed=1
    )
    phases = {"one cut, symmetric", "one cut, ordered", "two cuts"}
    assert {row["phase"] for row in result["points"]} == phases
    (row,) = [row for row in result["boundaries"] if row["b"] == -1000]
    assert abs(row["c"] - 5500) < 4 * row["error"] + 130  # 1 in log Z
    (smooth,) = [row for row in result["boundaries"] if row["c"] == 500]
    assert (smooth["order"], smooth["phase_below"]) == ("continuous", "one cut, ordered")
    ordered = [row for row in result["limits"] if row["phase_below"] == "one cut, ordered"]
    # Where order fades continuously, no metastable phase need be left to end.
    lines = {2375, 4250, 6125, 8000} | ({500} if smooth["criterion"] == "crossover" else set())
    assert {row["c"] for row in ordered} >= lines


@pytest.mark.slow
def test_a_cut_that_is_born_moves_as_one_over_n():
    """At h = 1.49486 the one-cut solution's effective potential is level at the second well."""
    found = phase_diagram(
        lambda h, N: torchmmc.Polynomial(N, [h, -2, 0, 0.25]), h=(1, 2), N=[12, 18, 28], seed=1
    )
    (row,) = found["large_n"]
    assert row["power"] == 1 and abs(row["h"] - 1.49486) < 3 * row["error"] < 0.04


def test_a_fit_with_the_wrong_power_does_not_keep_its_small_error():
    fixed = {
        "along": "g",
        "order": "",
        "criterion": "",
        "phase_below": "",
        "phase_above": "",
        "power": 4 / 3,
    }
    rows = [fixed | {"N": n, "g": 2 - 3 / n, "error": 1e-5} for n in (16, 24, 32)]
    (row,) = large_n_rows(rows, {"g": (0, 3)})
    assert row["error"] / 2 < abs(row["g"] - 2) < 2 * row["error"]


class Ordering(torchmmc.Action):
    """`Landau` as a plain action, so that its points are sampled."""

    def __init__(self, N, b):
        super().__init__(N)
        self.traces = Landau(N, b)

    def forward(self, phi):
        return self.traces(phi)


@pytest.mark.slow
def test_a_peak_is_placed_by_reweighting_and_the_figure_shows_it(tmp_path):
    found = phase_diagram(lambda x: Ordering(6, 1 - 2 * x), x=(0.1, 1), seed=1, folder=tmp_path)
    (row,) = found["boundaries"]
    place, _ = top_of(lambda b: landau(6, b)["susceptibility"], -1, 0.3)
    assert row["criterion"] == "peak of the susceptibility"
    assert abs(row["x"] - (1 - place) / 2) < 4 * row["error"] < 0.01
    with (tmp_path / "diagram.csv").open(encoding="utf-8") as file:
        drawn = list(csv.DictReader(file))
    for curve in ("mean over all vacua", "susceptibility", "reweighted"):
        assert {bool(each["y_error"]) for each in drawn if each["curve"] == curve} == {True}
    assert any("folded" in each["x_label"] for each in drawn)


@pytest.mark.slow
def test_a_coupling_scales_with_n_in_a_diagram(cli, tmp_path):
    """N tr(bΦ² + 2NΦ⁴) splits its cut at √N times the b of N tr(bΦ² + 2Φ⁴)."""
    keys = "model=polynomial model.N=16 model.coefficients=[0,-1,0,2] hydra.run.dir=d run.seed=1"
    scaling = "+powers.coefficients.1=0.5 +powers.coefficients.3=1"
    assert cli("diagram", keys, "model.coefficients.1=interval(-3.4,-2.2)", scaling)[0] == 0
    with (tmp_path / "d" / "boundaries.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    plain = phase_diagram(lambda b: torchmmc.Polynomial(16, [0, b, 0, 2]), b=(-3.4, -2.2), seed=1)
    assert float(row["model.coefficients.1"]) == pytest.approx(
        plain["boundaries"][0]["b"], abs=1e-3
    )
