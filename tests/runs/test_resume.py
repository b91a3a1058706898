import errno
import itertools
import json
import os
import random
import re
import signal
import time
from collections import Counter
from pathlib import Path

import pytest

import torchmmc
from tests.fermions import Characteristic
from tests.helpers import (
    Crash,
    TraceFormula,
    assert_same_draws,
    fail_at,
    half_gaussian,
    logged_steps,
    slow,
    started,
    wait_for,
    wishart,
)
from torchmmc import Dirac, Dirac10, FuzzySphere, InputError, Multitrace, StorageError
from torchmmc.runs import simulation
from torchmmc.runs.simulation import Simulation
from torchmmc.storage.writer import RunWriter

RUN = {"chains": 3, "warmup": 30, "steps": 12, "seed": 1}
OFTEN = {"checkpoint_seconds": 1e-6}


@pytest.mark.parametrize(
    ("action", "options"),
    [
        (Multitrace(4, -2.6, 1.7), {"sampler": "hmc_c"}),
        (Multitrace(4, -2.6, 1.7), {"sampler": "eigen", "thin": 2}),
        slow(Dirac10(20, -3.3), {"sampler": "eigen", "search": False}),
        slow(Dirac10(4, -2), {"sampler": "cluster"}),
        (FuzzySphere(4, -1, 1), {"dtype": "complex64"}),
        slow(Dirac(3, 1, 1, -2), {"init": "random"}),
        slow(Dirac(3, 0, 1, -2), {}),
        slow(half_gaussian(3), {}),
        slow(wishart(3, 2), {"sampler": "eigen"}),
        slow(torchmmc.Chain(3), {}),
        slow(torchmmc.SusyYangMills(2), {}),
        (Characteristic(2, 0.6), {"search": False}),
    ],
)
def test_a_run_stopped_again_and_again_gives_the_same_draws(action, options, tmp_path, monkeypatch):
    for steps in [0, 1, *[6] * 6]:
        with monkeypatch.context() as patch, pytest.raises(Crash):
            fail_at(patch, Simulation, "advance", steps)
            patch.setattr(simulation, "_MOST_STEPS", 1)
            torchmmc.sample(action, folder=tmp_path, **RUN, **OFTEN, **options)
        assert torchmmc.load(tmp_path).summary["status"] == "running"
    resumed = torchmmc.sample(action, folder=tmp_path, **RUN, **options)
    assert_same_draws(resumed, torchmmc.sample(action, **RUN, **options))


@pytest.mark.parametrize("renames", [*range(10), *map(slow, range(17, 24))])
@pytest.mark.slow
def test_a_crash_between_any_two_file_operations_loses_nothing(renames, tmp_path, monkeypatch):
    job = {"sampler": "hmc", **RUN, "warmup": 3, "steps": 6}
    with monkeypatch.context() as patch, pytest.raises(Crash):
        fail_at(patch, Path, "replace", renames)
        torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **job, **OFTEN)
    resumed = torchmmc.sample(Dirac10(3, -2), folder=tmp_path, **job)
    assert_same_draws(resumed, torchmmc.sample(Dirac10(3, -2), **job))
    assert logged_steps(tmp_path, "action") == list(range(1, 10))  # A is infinite at the start


def test_steps_is_a_total_and_an_unset_seed_is_the_recorded_one(tmp_path):
    runs = [
        torchmmc.sample(Dirac10(4, -2), folder=tmp_path, **RUN | {"seed": None, "steps": steps})
        for steps in (10, 25, 25, 5)
    ]
    assert [run.summary["draws"] for run in runs] == [10, 25, 25, 25]
    whole = torchmmc.sample(
        Dirac10(4, -2), **RUN | {"seed": runs[0].config["run"]["seed"], "steps": 25}
    )
    assert_same_draws(runs[-1], whole)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_other_physics_in_the_same_folder_is_refused_and_nothing_changes(tmp_path):
    torchmmc.sample(Dirac10(4, -2), folder=tmp_path, **RUN)
    before = contents(tmp_path)
    for action, options, words in [
        (Dirac10(4, -2.1), {}, "model.g is -2.0 there and -2.1 here"),
        (Dirac10(5, -2), {}, "model.N"),
        (Dirac10(4, -2), {"sampler": "hmc"}, "sampler.name"),
        (Dirac10(4, -2), {"seed": 2}, "run.seed"),
        (Dirac10(4, -2), {"chains": 4}, "run.chains"),
        (Dirac10(4, -2), {"observables": {"x": lambda phi: phi[:, 0, 0].real}}, "observables"),
    ]:
        with pytest.raises(InputError, match=words):
            torchmmc.sample(action, folder=tmp_path, **RUN | options)
    assert contents(tmp_path) == before


def test_an_edited_formula_is_refused(tmp_path):
    torchmmc.sample(TraceFormula(3, lambda t: t[..., 4]), folder=tmp_path, **RUN)
    with pytest.raises(InputError, match="formula has changed"):
        torchmmc.sample(TraceFormula(3, lambda t: 1.001 * t[..., 4]), folder=tmp_path, **RUN)


def test_a_second_writer_is_refused(tmp_path):
    with RunWriter(tmp_path), pytest.raises(StorageError, match="another process is writing"):
        torchmmc.sample(Dirac10(4, -2), folder=tmp_path, **RUN)


def test_a_full_disk_gets_a_message_and_the_run_can_go_on(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(StorageError, match="the disk is full"):
        fail_at(patch, os, "fsync", 135, OSError(errno.ENOSPC, "No space left on device"))
        torchmmc.sample(Dirac10(4, -2), folder=tmp_path, **RUN, **OFTEN)
    summary = torchmmc.load(tmp_path).summary
    assert (summary["status"], summary["draws"] > 0) == ("failed", True)
    resumed = torchmmc.sample(Dirac10(4, -2), folder=tmp_path, **RUN)
    assert_same_draws(resumed, torchmmc.sample(Dirac10(4, -2), **RUN))


def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path):
    first = torchmmc.sample(Dirac10(4, -2), folder=tmp_path, **RUN)
    (tmp_path / "checkpoint.npz").write_bytes(b"garbage")
    assert_same_draws(torchmmc.sample(Dirac10(4, -2), folder=tmp_path, **RUN), first)
    for path in tmp_path.glob("checkpoint*"):
        path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(StorageError, match=r"checkpoint\.npz is damaged.*draws still load"):
        torchmmc.sample(Dirac10(4, -2), folder=tmp_path, **RUN)
    assert_same_draws(torchmmc.load(tmp_path), first)


JOB = "model=multitrace model.N=8 run.chains=3 run.warmup=60 run.seed=5 run.checkpoint_seconds=0.02"


def uninterrupted(steps):
    return torchmmc.sample(Multitrace(8, -2.6325, 1.733), chains=3, warmup=60, steps=steps, seed=5)


def draws_so_far(folder):
    path = folder / "summary.json"
    return json.loads(path.read_text())["draws"] if path.exists() else 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_a_signalled_run_can_be_read_live_and_resumed(number, tmp_path, cli):
    folder = tmp_path / "run"
    with started(JOB, "run.steps=100000", f"hydra.run.dir={folder}") as job:
        wait_for(lambda: draws_so_far(folder), job)
        for _ in range(3):
            live = torchmmc.load(folder)
            assert live.samples["m2"].shape == (3, live.summary["draws"])
            assert live.summary["status"] == "running"
        assert "another process" in cli("resume", folder)[2]
        job.send_signal(number)
        output = job.communicate(timeout=60)[0]
    stopped = torchmmc.load(folder).summary
    if number != signal.SIGKILL:
        assert (job.returncode, stopped["status"]) == (128 + number, "interrupted")
        assert "Traceback" not in output and "resume" in output
    steps = stopped["draws"] + 10
    assert cli("resume", folder, f"run.steps={steps}")[0] == 0
    assert_same_draws(torchmmc.load(folder), uninterrupted(steps))
    assert logged_steps(folder) == list(range(1, 61 + steps))


def stage_of(folder):
    """As the log has it."""
    path = folder / "run.log"
    lines = re.findall(
        r"search: (\w+), |(warm-up): step 30 ", path.read_text() if path.exists() else ""
    )
    task = lines[-1][0] or "sampling" if lines else "starting"
    return "warm-up" if task != "sampling" and any(folder.glob("warmup/*.npz")) else task


def kill_in(stage, job, folder, seconds, in_a_write):
    wait_for(lambda: stage_of(folder) == stage, job)
    time.sleep(seconds)
    while in_a_write and not any(folder.rglob("*.partial")):
        assert job.poll() is None
    job.kill()
    job.wait()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "action", "stages"),
    [
        ("multitrace model.N=8", Multitrace(8, -2.6325, 1.733), ["minimising"]),
        (
            "fuzzy_sphere model.N=2 model.b=-30 model.c=30",
            FuzzySphere(2, -30, 30),
            ["scouting", "weighing"],
        ),
    ],
)
def test_twenty_kills_at_random_moments(model, action, stages, tmp_path, cli):
    """Ten for each kind of search. The stage places a kill on a machine of any speed."""
    chance, seen = random.Random(0), Counter()
    expected = torchmmc.sample(action, chains=3, warmup=30, steps=1000, seed=5)
    stages = ["auditing", "warm-up", "sampling", *stages]
    for kill, stage in zip(range(10), itertools.cycle(stages)):
        folder = tmp_path / str(kill)
        job = f"model={model} run.chains=3 run.warmup=30 run.seed=5 run.checkpoint_seconds=1e-6"
        with started(job, f"run.steps=100000 hydra.run.dir={folder}") as process:
            kill_in(stage, process, folder, chance.random() / 20, kill % 3 == 0)
        seen[stage_of(folder)] += 1
        seen["writing"] += any(folder.rglob("*.partial"))
        assert cli("resume", folder, "run.steps=1000 run.checkpoint_seconds=60")[0] == 0
        assert_same_draws(torchmmc.load(folder), expected)
        assert logged_steps(folder) == list(range(1, 1031))
    print(seen)
    assert all(seen[stage] for stage in ("auditing", "warm-up", "sampling", "writing"))
