import csv
import math
import re
import shlex
from pathlib import Path

import pytest

import torchmmc
from tests.helpers import ROOT, TINY, rows, slow
from tests.sweeps.models import CRITICAL, landau_sweep
from torchmmc.cli.main import main
from torchmmc.report import curves
from torchmmc.sweeps.points import Point, add_history, read_point


@pytest.mark.slow
def test_the_report_of_two_couplings_marks_failed_and_doubtful_points(cli, tmp_path):
    cli(
        "-m",
        TINY,
        "model=multitrace sampler=eigen hydra.sweep.dir=s",
        "model.b=range(-3.2,-2.95,0.1) model.c=0.5,2",
    )
    assert cli("report s")[0] == 0
    table = rows(tmp_path / "s")
    assert [row["mark"] for row in table] == ["failed", "warning"] * 3
    assert [row["model.b"] for row in table[::2]] == ["-3.2", "-3.1", "-3.0"]
    assert "unbounded" in table[0]["notes"] and table[0]["m2"] == ""
    m2 = torchmmc.load(tmp_path / "s" / "1").summary["observables"]["m2"]
    assert (float(table[1]["m2"]), float(table[1]["m2_error"])) == (m2["mean"], m2["error"])
    made = {path.name for path in (tmp_path / "s" / "report").iterdir()}
    names = ("abs_m1", "specific_heat", "susceptibility", "binder", "density", "phase_map")
    assert made >= {f"{name}.{kind}" for name in names for kind in ("png", "pdf")}


@pytest.fixture
def figures(monkeypatch):
    """The figures of some points, by name."""

    def draw(points):
        drawn = {}
        monkeypatch.setattr(curves, "save", lambda figure, _, name: drawn.update({name: figure}))
        curves.sweep_figures(points, None)
        return drawn

    return draw


def point(value, steps=100, chains=8, **model):
    config = {"model": model, "run": {"steps": steps, "chains": chains}}
    return Point(Path(), {"status": "finished", "warnings": []}, config, {"m2": (value, 0.1)})


def lines(figure):
    return [(c[0].get_label(), c[0].get_xydata().tolist()) for c in figure.axes[0].containers]


def test_curves_are_in_numerical_order_and_an_extended_point_stays_on_its_own(figures):
    points = [point(b * c, 100 + (b == c), b=b, c=c) for b in (3, 1, 2) for c in (10, 1.5, 2)]
    drawn = figures(points)
    assert set(drawn) == {"m2", "phase_map"}
    assert lines(drawn["m2"]) == [
        (f"c = {c}", [[b, b * c] for b in (1, 2, 3)]) for c in (1.5, 2, 10)
    ]


def test_chains_that_the_jobs_chose_split_no_curve_but_swept_ones_do(figures):
    chosen = [point(n, chains=chains, N=n) for n, chains in ((4, 8), (8, 2048), (16, 528))]
    assert [data for _, data in lines(figures(chosen)["m2"])] == [[[4, 4], [8, 8], [16, 16]]]
    swept = [point(n, chains=chains, N=n) for n in (4, 8) for chains in (8, 32)]
    assert len(lines(figures(swept)["m2"])) == 2


def test_a_swept_entry_of_a_list_is_an_axis(figures):
    figure = figures([point(5 + b, N=4, coefficients=[0, b, 0, 1]) for b in (-1, -2)])["m2"]
    assert figure.axes[0].get_xlabel() == "coefficients.1"
    assert [data for _, data in lines(figure)] == [[[-2, 3], [-1, 4]]]


def test_the_density_marks_doubtful_and_failed_points(figures, cli, tmp_path):
    cli("-m", TINY, "model=multitrace model.c=0.5,2 hydra.sweep.dir=s")
    points = [read_point(tmp_path / "s" / job) for job in "01"]
    for each in points:
        add_history(each)
    panel = figures(points)["density"].axes[0]
    assert [text.get_text() for text in panel.texts] == ["no draws at c = 0.5"]
    assert [curve.get_linestyle() for curve in panel.patches] == [":"]  # the run is too short


@pytest.mark.parametrize(
    ("experiment", "smaller", "figure"),
    [
        slow("table1", "model.N=4 model.g=-4", "panels_hmc_c_paper_N4"),
        slow("panels", "model.N=4 model.g=-4 sampler=hmc,eigen", "panels_eigen_N4"),
        slow("restart", "model.N=4", "restart"),
        ("barrier", "model.N=4", "barrier"),
        slow("appendix", "model.N=4 sampler=hmc", "appendix_GrosseWulkenhaar"),
    ],
)
def test_the_papers_experiments_run_and_draw_their_figures(
    experiment, smaller, figure, cli, tmp_path
):
    brief = "run.warmup=8 run.steps=8 hydra.sweep.dir=s"
    assert cli(f"-m +experiment={experiment}", smaller, brief)[0] == 0
    assert cli("report s")[0] == 0
    assert (tmp_path / "s" / "report" / f"{figure}.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_sweep_of_dirac10_shows_the_jump(cli, tmp_path):
    sweep = "model.N=50,100 model.g=range(-3.4,-2.99,0.05) run.warmup=100 run.steps=200 run.seed=1"
    assert cli("-m sampler=eigen", sweep, "hydra.sweep.dir=s")[0] == cli("report s")[0] == 0
    for row in rows(tmp_path / "s"):
        order = float(row["abs_m1"])
        assert order > 0.35 if float(row["model.g"]) < -3.187 else order < 0.1


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_no_phase_map_is_blank(figures):
    """The order parameter never varies; and couplings that follow N span no plane."""
    points = [point(b * c, b=b, c=c) for b in (1, 2) for c in (1, 3)]
    for each in points:
        each.values["abs_m1"] = 0.0, float("nan")
    assert len(figures(points)["phase_map"].axes) == 2  # m2, and its colour bar
    assert set(figures([point(b, N=n, b=b, c=n**3) for n in (2, 3) for b in (1, 2)])) == {"m2"}


def test_curves_differ_without_colour(figures):
    figure = figures([point(b, N=n, b=b) for n in (2, 3, 4) for b in (1, 2)])["m2"]
    marks = [(c[0].get_marker(), c[0].get_linestyle()) for c in figure.axes[0].containers]
    assert all(len(set(each)) == 3 for each in zip(*marks, strict=True))


def test_a_report_reweights_unasked_and_its_figures_are_fit_for_a_journal(cli, tmp_path):
    landau_sweep(tmp_path / "s", steps=300)
    code, out, _ = cli("report s collapse=susceptibility")
    assert code == 0 and "b at the peak of susceptibility goes to" in out
    folder = tmp_path / "s" / "report"
    peaks = [row for row in table(folder / "peaks.csv") if row["observable"] == "susceptibility"]
    assert [row["N"] for row in peaks] == ["2", "4", "8"]
    (limit,) = (row for row in table(folder / "large_n.csv") if "peak of susc" in row["observable"])
    rows = [*table(folder / "crossings.csv"), table(folder / "collapse.csv")[-1]]
    for row in (*rows, limit | {"b": limit["mean"]}):
        assert abs(float(row["b"]) - CRITICAL) < 4 * float(row["error"])

    for figure in folder.glob("*.pdf"):
        assert b"/Type3" not in figure.read_bytes() and b"/FontFile2" in figure.read_bytes()
        assert table(figure.with_suffix(".csv"))
    drawn = table(folder / "binder.csv")
    assert {row["curve"] for row in drawn} >= {"N = 4", "N = 4, reweighted"}
    shown = {float(row["y"]) for row in drawn if row["curve"] in ("N = 2", "N = 4", "N = 8")}
    assert shown == {float(row["binder"]) for row in table(folder / "results.csv")}
    assert {"folded" in row["curve"] for row in table(folder / "density.csv")} == {True, False}


def test_couplings_scale_with_n_in_a_sweep_that_resumes_and_is_exported(cli, tmp_path):
    import xarray

    keys = "model=fuzzy_sphere sampler=hmc model.N=2,3 model.b=-1 model.c=0.1,0.2 +powers.c=3"
    assert cli("-m", keys, "run.warmup=5 run.steps=10 hydra.sweep.dir=s")[0] == 0
    assert (
        cli("resume s run.steps=20")[0] == cli("export s s.nc")[0] == cli("export s s.csv")[0] == 0
    )
    runs = torchmmc.load_sweep("s").runs
    assert [run.config["model"]["c"] for run in runs] == pytest.approx([0.8, 1.6, 2.7, 5.4])
    assert [row["model.c"] for row in table(tmp_path / "s.csv")] == ["0.1", "0.2"] * 2
    tree = xarray.open_datatree(tmp_path / "s.nc")
    assert tree["table"]["model.N"].values.tolist() == [2, 2, 3, 3]
    assert (tree["runs/2/posterior"]["m2"].values == runs[2].samples["m2"]).all()
    assert "powers.d names no coupling" in cli("model=fuzzy_sphere +powers.d=1")[2]


@pytest.mark.slow
def test_the_manual_goes_from_a_formula_to_the_critical_coupling(cli, tmp_path, capsys):
    page = (ROOT / "docs" / "critical.md").read_text(encoding="utf-8").replace("\\\n", "")
    (_, model), *steps = re.findall(r"```(python|sh)\n(.*?)```", page, re.DOTALL)
    (tmp_path / "ordering.py").write_text(model, encoding="utf-8")
    names = {}
    for kind, code in steps:
        if kind == "python":
            exec(code, names)
        else:
            assert not any(main(shlex.split(line)[3:]) for line in code.splitlines())
    exact = 3 / (13**0.5 - 1)
    assert abs(names["limit"]["mean"] - exact) < 4 * names["limit"]["error"] < 0.04
    assert abs(names["fit"]["h"] - exact) < 4 * names["fit"]["error"] < 0.02
    assert "h at the peak of susceptibility goes to" in capsys.readouterr().out


@pytest.mark.slow
def test_the_peaks_of_the_fuzzy_sphere_are_those_of_a_separate_analysis(cli):
    keys = "model=fuzzy_sphere model.N=6,10,16 model.b=range(-0.6,-0.39,0.04) model.c=0.1"
    assert cli("-m", keys, "+powers.b=1.5 +powers.c=3 run.seed=1 hydra.sweep.dir=s")[0] == 0
    known = [
        (-7.662, 0.014, 0.436, 0.002),
        (-15.306, 0.016, 0.515, 0.003),
        (-29.58, 0.02, 0.798, 0.003),
    ]
    peaks = torchmmc.load_sweep("s").reweight("b").peaks("susceptibility")
    for row, (b, error, height, spread) in zip(peaks, known, strict=True):
        unit = row["N"] ** 1.5
        print(row["N"], unit * row["b"], unit * row["error"], row["height"], row["height_error"])
        assert abs(unit * row["b"] - b) < 4 * math.hypot(unit * row["error"], error)
        assert abs(row["height"] - height) < 4 * math.hypot(row["height_error"], spread)
