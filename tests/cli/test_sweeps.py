import csv
import json
import signal

import numpy as np
import psutil
import pytest

import torchmmc
from tests.helpers import TINY, assert_same_draws, logged_steps, slow, started, wait_for


def rows(sweep):
    with (sweep / "report" / "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Breaking(torchmmc.EigenvalueMove):
    def __init__(self, breaks):
        self.breaks = breaks

    def propose(self, eigenvalues, generator):
        return eigenvalues, eigenvalues[:, 0] * (1 / 0 if self.breaks else 0)


@pytest.mark.parametrize("launcher", [slow("basic"), "joblib", slow("submitit_local")])
def test_jobs_have_their_own_streams_and_a_failed_one_costs_the_others_nothing(launcher, tmp_path):
    job = f"-m {TINY} model=multitrace model.c=2,0.5,2 run.seed=1 hydra/launcher={launcher}"
    with started(job, f"hydra.sweep.dir={tmp_path}") as sweep:
        output = sweep.communicate(timeout=300)[0]
    assert sweep.returncode == 2, output
    assert "model.c" in output and "Traceback" not in output
    assert json.loads((tmp_path / "1" / "summary.json").read_text())["status"] == "failed"
    assert "Traceback" in (tmp_path / "1" / "traceback.txt").read_text()
    first, last = (torchmmc.load(tmp_path / number) for number in "02")
    assert not np.isin(first.samples["m2"], last.samples["m2"]).any()
    alone = torchmmc.sample(
        torchmmc.Multitrace(4, -2.6325, 2), chains=2, warmup=10, steps=20, seed=1, stream=2
    )
    assert_same_draws(last, alone)
    assert last.config["run"]["threads"] == (None if launcher == "basic" else 1)


def test_a_job_that_fails_while_it_samples_leaves_its_traceback(cli, tmp_path):
    moves = ",".join(f"[{{_target_:{__name__}.Breaking,breaks:{b}}}]" for b in ("true", "false"))
    assert cli("-m", TINY, f"moves={moves} hydra.sweep.dir=sweep")[0] == 1
    assert "ZeroDivisionError" in (tmp_path / "sweep" / "0" / "traceback.txt").read_text()
    assert cli("report sweep")[0] == 0
    assert [row["status"] for row in rows(tmp_path / "sweep")] == ["failed", "finished"]


def test_submitit_requeues_a_timed_out_job_and_it_resumes(tmp_path):
    job = "-m model.N=4 run.chains=2 run.warmup=10 run.steps=200 run.seed=1"
    with started(job, "hydra/launcher=submitit_local", f"hydra.sweep.dir={tmp_path}") as sweep:
        wait_for(lambda: list(tmp_path.glob("0/events.*")), sweep)
        children = psutil.Process(sweep.pid).children(recursive=True)
        (worker,) = [child for child in children if "submitit.core._submit" in child.cmdline()]
        worker.send_signal(signal.SIGUSR2)  # what the executor sends before the time is up
        output = sweep.communicate(timeout=300)[0]
    assert sweep.returncode == 0, output
    assert len(list(tmp_path.glob("0/events.*"))) == 2
    assert logged_steps(tmp_path / "0") == list(range(1, 211))
    whole = torchmmc.sample(torchmmc.Dirac10(4, -3.3), chains=2, warmup=10, steps=200, seed=1)
    assert_same_draws(torchmmc.load(tmp_path / "0"), whole)


def test_slurm_jobs_are_requeued_unless_the_user_says_otherwise(cli):
    asked = "hydra/launcher=submitit_slurm --cfg hydra -p hydra.launcher"
    assert "max_num_timeout: 1000" in cli(asked)[1]
    assert "max_num_timeout: 2\n" in cli("hydra.launcher.max_num_timeout=2", asked)[1]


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


@pytest.mark.parametrize(
    ("experiment", "smaller", "figure"),
    [
        slow("table1", "model.N=4 model.g=-4", "panels_hmc_c_paper_N4"),
        ("panels", "model.N=4 model.g=-4 sampler=hmc,eigen", "panels_eigen_N4"),
        slow("restart", "model.N=4", "restart"),
        ("barrier", "model.N=4", "barrier"),
        slow("appendix", "model.N=4 sampler=hmc", "appendix_GrosseWulkenhaar"),
    ],
)
def test_the_papers_experiments_run_and_draw_their_figures(
    experiment, smaller, figure, cli, tmp_path
):
    assert (
        cli(f"-m +experiment={experiment}", smaller, "run.warmup=8 run.steps=8 hydra.sweep.dir=s")[
            0
        ]
        == 0
    )
    assert cli("report s")[0] == 0
    assert (tmp_path / "s" / "report" / f"{figure}.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_sweep_of_dirac10_shows_the_jump(cli, tmp_path):
    sweep = "model.N=50,100 model.g=range(-3.4,-2.99,0.05) run.warmup=100 run.steps=200 run.seed=1"
    assert cli("-m sampler=eigen", sweep, "hydra.sweep.dir=s")[0] == cli("report s")[0] == 0
    for row in rows(tmp_path / "s"):
        order = float(row["abs_m1"])
        assert order > 0.35 if float(row["model.g"]) < -3.187 else order < 0.1
