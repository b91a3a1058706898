"""Jobs on a real SLURM."""

import csv
import json
import os
import time

import pytest
import torch

import torchmmc
from tests.cli import slurm
from tests.helpers import TINY, assert_same_draws, logged_steps, started

pytestmark = pytest.mark.slow


@pytest.fixture
def submit(monkeypatch):
    if reason := slurm.why_not():
        pytest.skip(reason)

    def run(*arguments, code=0):
        with started(*arguments, "hydra/launcher=submitit_slurm") as command:
            output = command.communicate(timeout=1200)[0]
        assert command.returncode == code, output
        return output

    with slurm.cluster() as conf:
        monkeypatch.setenv("SLURM_CONF", str(conf))
        yield run


def test_a_sweep_with_a_job_that_fails(submit, tmp_path):
    job = f"-m {TINY} model=multitrace model.c=2,0.5,3 run.seed=1 hydra.sweep.dir={tmp_path}"
    output = submit(job, code=2)
    assert "model.c" in output and "Traceback" not in output
    assert json.loads((tmp_path / "1" / "summary.json").read_text())["status"] == "failed"
    for stream, c in ((0, 2), (2, 3)):
        settings = {"chains": 2, "warmup": 10, "steps": 20, "seed": 1, "stream": stream}
        alone = torchmmc.sample(torchmmc.Multitrace(4, -2.6325, c), search_steps=150, **settings)
        assert_same_draws(torchmmc.load(tmp_path / str(stream)), alone)


def test_a_diagram_keeps_its_workers_busy(submit, tmp_path):
    model = "model=custom model._target_=tests.diagram.test_diagrams.Wells model.N=2"
    keys = "run.warmup=30 run.steps=40 run.seed=1 hydra.launcher.array_parallelism=8"
    output = submit(
        "diagram", model, "+model.g=interval(-0.2,1)", keys, f"hydra.run.dir={tmp_path}"
    )
    print(output)
    with (tmp_path / "boundaries.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert abs(float(row["model.g"]) - 0.3) < 4 * float(row["error"]) < 0.03
    assert "7 points read, 8 more to go" in output


class Dawdling(torchmmc.EigenvalueMove):
    """A shift, which takes its time until SLURM has restarted the job twice."""

    def propose(self, eigenvalues, generator):
        if "SLURM_JOB_ID" in os.environ and int(os.environ.get("SLURM_RESTART_COUNT", 0)) < 2:
            time.sleep(0.1)
        shift = torch.empty_like(eigenvalues[:, :1]).normal_(0, 0.1, generator=generator)
        return eigenvalues + shift, 0 * eigenvalues[:, 0]


@pytest.mark.parametrize("notice", [None, "USR1"])
def test_a_job_that_runs_out_of_time_twice_has_the_draws_of_one_that_does_not(
    notice, submit, tmp_path, monkeypatch
):
    if notice:
        monkeypatch.setenv("SUBMITIT_PREEMPT_SIGNAL", notice)
    job = "-m model.N=4 run.chains=2 run.warmup=10 run.steps=1500 run.seed=1"
    limit = "hydra.launcher.timeout_min=2 hydra.launcher.signal_delay_s=60"
    submit(job, f"moves=[{{_target_:{__name__}.Dawdling}}]", limit, f"hydra.sweep.dir={tmp_path}")
    printed = "".join(path.read_text() for path in tmp_path.glob(".submitit/*/*_log.err"))
    # On a busy machine it runs out of time again without dawdling, perhaps after its last step.
    assert printed.count("this job is timed-out") >= printed.count("saved at step") >= 2
    assert logged_steps(tmp_path / "0") == list(range(1, 1511))
    settings = {"chains": 2, "warmup": 10, "steps": 1500, "seed": 1, "moves": [Dawdling()]}
    whole = torchmmc.sample(torchmmc.Dirac10(4, -3.3), **settings)
    assert_same_draws(torchmmc.load(tmp_path / "0"), whole)
