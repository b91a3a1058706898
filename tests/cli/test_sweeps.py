import json
import os
import signal

import numpy as np
import psutil
import pytest

import torchmmc
from tests.helpers import TINY, assert_same_draws, logged_steps, rows, started, wait_for
from torchmmc.cli.launchers import workers


class Breaking(torchmmc.EigenvalueMove):
    def __init__(self, breaks):
        self.breaks = breaks

    def propose(self, eigenvalues, generator):
        return eigenvalues, eigenvalues[:, 0] * (1 / 0 if self.breaks else 0)


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
@pytest.mark.slow
def test_jobs_have_their_own_streams_and_a_failed_one_costs_the_others_nothing(launcher, tmp_path):
    job = f"-m {TINY} model=multitrace model.c=2,0.5,2 run.seed=1 hydra/launcher={launcher}"
    with started(job, f"hydra.sweep.dir={tmp_path}") as sweep:
        output = sweep.communicate(timeout=300)[0]
    assert sweep.returncode == 2, output
    assert "model.c" in output and "Traceback" not in output
    assert status(tmp_path / "1") == "failed"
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


@pytest.mark.slow
def test_submitit_requeues_a_timed_out_job_and_it_resumes(tmp_path):
    job = "-m model.N=4 run.chains=2 run.warmup=10 run.steps=200 run.seed=1"
    with started(job, "hydra/launcher=submitit_local", f"hydra.sweep.dir={tmp_path}") as sweep:
        wait_for(lambda: list(tmp_path.glob("0/N=4/events.*")), sweep)
        children = psutil.Process(sweep.pid).children(recursive=True)
        (worker,) = [child for child in children if "submitit.core._submit" in child.cmdline()]
        worker.send_signal(signal.SIGUSR2)  # what the executor sends before the time is up
        output = sweep.communicate(timeout=300)[0]
    assert sweep.returncode == 0, output
    assert len(list(tmp_path.glob("0/N=4/events.*"))) == 2
    assert logged_steps(tmp_path / "0") == list(range(1, 211))
    whole = torchmmc.sample(torchmmc.Dirac10(4, -3.3), chains=2, warmup=10, steps=200, seed=1)
    assert_same_draws(torchmmc.load(tmp_path / "0"), whole)


def test_slurm_jobs_are_requeued_unless_the_user_says_otherwise(cli):
    asked = "hydra/launcher=submitit_slurm --cfg hydra -p hydra.launcher"
    assert "max_num_timeout: 1000" in cli(asked)[1]
    assert "max_num_timeout: 2\n" in cli("hydra.launcher.max_num_timeout=2", asked)[1]


def status(folder):
    return json.loads((folder / "summary.json").read_text())["status"]


def writer_of(folder, sweep):
    wait_for(lambda: list(folder.glob("draws/*.npz")), sweep)
    children = psutil.Process(sweep.pid).children(recursive=True)
    (writer,) = [c for c in children if str(folder / "run.log") in [f.path for f in c.open_files()]]
    return writer


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["terminate", "ctrl_c", "kill"])
def test_a_joblib_sweep_outlives_a_killed_job_and_saves_when_it_is_stopped(stop, tmp_path, cli):
    job = f"-m {TINY} model.g=-1,-2,-3,-4 run.seed=1 hydra.sweep.dir={tmp_path}"
    pool = "hydra/launcher=joblib hydra.launcher.n_jobs=2 run.steps=1000000"
    folders = [tmp_path / str(number) for number in range(4)]
    with started(job, pool, start_new_session=True) as sweep:
        writer_of(folders[0], sweep).kill()
        writers = [writer_of(folder, sweep) for folder in folders[1:3]]
        children = psutil.Process(sweep.pid).children()
        if stop == "kill":
            sweep.kill()
            assert not psutil.wait_procs(writers, timeout=60)[1]
            for idle in children:
                idle.kill()
        else:
            os.killpg(sweep.pid, signal.SIGINT) if stop == "ctrl_c" else sweep.terminate()
        output = sweep.communicate(timeout=60)[0]  # it returns once no worker is left
    assert sweep.returncode == {"terminate": 143, "ctrl_c": 130, "kill": -9}[stop], output
    assert "Traceback" not in output and f"repeat it with hydra.sweep.dir={tmp_path}" in output
    assert [status(folder) for folder in folders[:3]] == ["failed", "interrupted", "interrupted"]
    assert "signal 9" in (folders[0] / "traceback.txt").read_text()
    assert not folders[3].exists()
    assert "is a sweep" in cli("resume", tmp_path)[2]

    assert cli(job)[0] == 0
    assert [status(folder) for folder in folders] == ["finished"] * 4
    resumed = torchmmc.load(folders[0])
    settings = {"chains": 2, "warmup": 10, "steps": resumed.summary["steps"], "seed": 1}
    assert_same_draws(resumed, torchmmc.sample(torchmmc.Dirac10(4, -1), **settings))


@pytest.mark.parametrize(
    ("launcher", "count"),
    [
        ("", 1),
        ("hydra/launcher=joblib hydra.launcher.n_jobs=5", 5),
        ("hydra/launcher=submitit_slurm", 256),
        ("hydra/launcher=submitit_slurm hydra.launcher.array_parallelism=12", 12),
    ],
)
def test_a_diagram_learns_its_workers_from_the_launcher(launcher, count):
    assert workers(launcher.split()) == count
