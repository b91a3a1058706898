import os
import pty
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
import torch

import torchmmc
from tests.helpers import ROOT, TINY, assert_same_draws, messages
from torchmmc.cli.config import options
from torchmmc.settings import SAMPLERS


@pytest.mark.parametrize("model", [name for name in options("model") if name != "custom"])
def test_every_model_runs_and_is_reported(model, cli, tmp_path):
    code, out, _ = cli(f"model={model}", TINY, "sampler.leapfrog_steps=2")
    (folder,) = (tmp_path / "outputs").iterdir()
    assert code == 0
    assert all(word in out for word in ("free_energy", "R-hat", "occupancy"))
    assert torchmmc.load(folder).summary["draws"] == 20
    assert "sampling: step 30 of 30" in (folder / "run.log").read_text()
    assert "specific_heat" in cli("report", folder)[1]
    assert (folder / "report" / "history.pdf").stat().st_size > 1000


def test_the_command_line_and_python_share_their_defaults(cli):
    _, _, err = cli(TINY, "run.seed=3 hydra.run.dir=run")
    assert "sampler=eigen" in err
    job = {"chains": 2, "warmup": 10, "seed": 3, "search_steps": 150}
    assert_same_draws(
        torchmmc.load("run"), torchmmc.sample(torchmmc.Dirac10(4, -3.3), steps=20, **job)
    )
    torchmmc.sample(torchmmc.Dirac10(4, -3.3), steps=25, folder="run", **job)
    torchmmc.sample(torchmmc.FuzzySphere(3, -1, 1, kinetic=2), steps=25, folder="other", **job)
    for folder in ("run", "other"):
        assert cli("resume", folder, "run.steps=30")[0] == 0
        assert torchmmc.load(folder).summary["draws"] == 30


def test_a_start_file_is_used_and_not_needed_again(cli, tmp_path):
    (tmp_path / "start.txt").write_text("-1.0 0.5 0.75 2.0")
    frozen = "sampler=hmc sampler.step_size=1e-12 sampler.leapfrog_steps=1"
    assert cli(TINY, frozen, "init=file init.path=start.txt hydra.run.dir=run")[0] == 0
    (tmp_path / "start.txt").unlink()
    assert cli("resume run run.steps=25")[0] == 0
    np.testing.assert_allclose(
        torchmmc.load("run").samples["eigenvalues"][0, -1], [-1, 0.5, 0.75, 2]
    )


def test_help_lists_models_samplers_and_examples(cli):
    code, out, _ = cli("--help")
    assert code == 0
    assert set(options("sampler")) == set(SAMPLERS)
    assert all(word in out for word in [*options("model"), *SAMPLERS, "resume DIR", "g=-3.3"])


@pytest.mark.slow
def test_the_vacua_command_locates_a_transition(cli):
    code, out, _ = cli("vacua model.N=50 model.g=-3.25,-3.15 sampler.search_steps=150")
    assert code == 0
    assert float(re.search(r"transition at g = (\S+)", out)[1]) == pytest.approx(
        -3.1894, abs=0.0005
    )


def test_the_vacua_command_serves_any_action(cli):
    code, out, _ = cli("vacua model=commutator model.N=3 run.seed=1")
    assert code == 0
    assert "[[3], [3]]" in out and "no proof" in out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("model.gg=1", "Did you mean model.g?"),
        ("model=fuzzy_sphere model.g=1", "model.kinetic"),
        ("+model.gg=1", "model.gg is not an argument"),
        ("run.step=5", "Did you mean run.steps?"),
        ("+run.step=5", "run.step is not a key"),
        ("N=5", "model.N"),
        ("+steps=5", "steps is not a key"),
        ("model=dirac1", "Did you mean dirac10?"),
        ("sampler=hmcc", "Did you mean hmc_c?"),
        ("-m model=dirac10,dirak", "model=dirak is unknown"),
        ("model.N=1", "model.N must be a whole number of at least 2"),
        ("model.N=2.5", "model.N must be a whole number"),
        ("model.g=nan", "model.g must be a finite number"),
        ("model.g=strong", "model.g must be a finite number"),
        ("model.g=-3,3", "add -m"),
        ("model=polynomial model.coefficients=3", "model.coefficients must be a list"),
        ("model=dirac model.p=5", "model.p + model.q"),
        ("model=custom", "model._target_ needs a value"),
        ("model._target_=no.Such", "cannot be imported"),
        ("run.chains=0", "run.chains must be a whole number of at least 1"),
        ("run.seed=-1", "run.seed"),
        ("run.dtype=float32", "complex64"),
        ("sampler.step_size=0", "sampler.step_size must be greater than 0"),
        ("sampler.search=no", "true or false"),
        ("model=multitrace model.c=0.5", "model.c must be greater than 1"),
        (f"run.device=cuda:{torch.cuda.device_count()}", "run.device=cpu"),
        ("run.device=gpu", "run.device=gpu is unknown"),
        ("model=fuzzy_sphere sampler=eigen", "use sampler=hmc_c"),
        ("model=dirac sampler=cluster", "use sampler=hmc_c"),
        ("init=file", "init.path needs a value"),
        ("init.path=a.npy", "add init=file"),
        ("init=file init.path=a.npy", "no such file"),
        ("model.N=1000000", "lower model.N"),
        ("model=fuzzy_sphere model.N=10000000", "lower model.N"),
        ("run.chains=1000000000", "run.chains"),
        (f"hydra.run.dir={__file__}/run", "cannot write"),
        (f"-m hydra.sweep.dir={__file__}/sweep", "cannot write"),
        ("reprot", "--help"),
        ("resume nowhere", "not a run folder"),
        ("resume nowhere model.g=1", "cannot be set on resuming"),
        ("report nowhere", "holds no run"),
        ("export nowhere", "export DIR FILE.nc"),
        ("vacua model=myers sampler.search_steps=0", "sampler.search_steps"),
        ("model=myers model.mass=-1", "model.mass must not be negative"),
    ],
)
def test_bad_input_gets_a_line_or_two_and_leaves_nothing(arguments, words, cli, tmp_path):
    code, out, err = cli(arguments)
    assert code != 0
    assert words in err
    assert len(messages(out + err)) <= 2  # Hydra may first repeat the overrides
    # Hydra notes a sweep's command before it checks the jobs.
    assert {path.name for path in tmp_path.rglob("*") if path.is_file()} <= {"multirun.yaml"}


@pytest.mark.slow
def test_a_terminal_gets_a_bar_with_the_time_left(tmp_path):
    import termios

    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    command = [sys.executable, "-m", "torchmmc", *TINY.split(), f"hydra.run.dir={tmp_path}"]
    command[command.index("run.steps=20")] = "run.steps=590"  # the bar waits for half a second
    subprocess.run(command, cwd=ROOT, stdout=subprocess.DEVNULL, stderr=terminal, check=True)
    os.close(terminal)
    shown = os.read(reader, 4000).decode(errors="replace")
    os.close(reader)
    assert re.search(r"\d+/600 \[\d\d:\d\d<\d\d:\d\d", shown)


@pytest.mark.slow
def test_the_manuals_example_runs_from_python_and_from_the_command_line(cli, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "extending.md").read_text()
    module, script = re.findall(r"```python\n(.*?)```", page, re.S)
    (tmp_path / "my_models.py").write_text(module)
    (tmp_path / "script.py").write_text(script)
    (commands,) = re.findall(r"```sh\n(.*?)```", page, re.S)
    jobs = [
        c.removeprefix("python -m torchmmc").replace("'", "")
        for c in commands.replace("\\\n", "").splitlines()
    ]
    monkeypatch.setattr(sys, "path", [*sys.path])
    for number, arguments in enumerate(jobs):  # these must find the module by themselves
        assert cli(arguments, "run.warmup=20 run.steps=20", f"hydra.run.dir={number}")[0] == 0
    assert runpy.run_path("script.py")["run"].samples["m6"].shape == (8, 100)
    last = torchmmc.load(tmp_path / str(len(jobs) - 1))
    assert "m6" in last.samples
    assert last.summary["acceptance"]["shift"] > 0
