from pathlib import Path

import pytest

import torchmmc
from tests.helpers import TINY, rows, slow
from torchmmc.report import curves
from torchmmc.report.points import Point, read_point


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
    panel = figures([read_point(tmp_path / "s" / job) for job in "01"])["density"].axes[0]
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
