import json
import os
import signal

import numpy as np
import pytest
import torch

import torchmmc
from tests.helpers import (
    Crash,
    assert_same_draws,
    fail_at,
    slow,
    started,
    wait_for,
    warned,
    without_kernels,
)
from tests.thermal_circle import Potential, tr
from torchmmc import Bfss, InputError
from torchmmc.backends.compiled import Compiled
from torchmmc.runs import simulation
from torchmmc.runs.simulation import Simulation
from torchmmc.runs.starts import make_start
from torchmmc.targets import make_target

RUN = {"chains": 3, "warmup": 12, "steps": 21, "seed": 1, "search": False}


@pytest.mark.parametrize(
    ("action", "options"),
    [
        (Bfss(3, 3, 5, mu=0.5), {"observables": {"each": lambda phi: tr(phi @ phi)}}),
        slow(Bfss(2, 2, 9, gauged=False, mass=1), {"thin": 2, "chains": 1, "dtype": "complex64"}),
        slow(Bfss(3, 3, 4, mu=4), {"search": True, "search_steps": 100}),
    ],
)
def test_a_run_stopped_again_and_again_gives_the_same_draws(action, options, tmp_path, monkeypatch):
    job = RUN | options
    with torch.device("meta"):  # so no tensor is made on the default device either
        for steps in (7, 8, 5):
            with monkeypatch.context() as patch, pytest.raises(Crash):
                fail_at(patch, Simulation, "advance", steps)
                patch.setattr(simulation, "_MOST_STEPS", 2)
                torchmmc.sample(action, folder=tmp_path, checkpoint_seconds=1e-6, **job)
    resumed = torchmmc.sample(action, folder=tmp_path, **job)
    assert_same_draws(resumed, torchmmc.sample(action, **job))
    assert "each" not in job.get("observables", ()) or resumed.samples["each"].shape == (
        3,
        21,
        5,
        3,
    )


@pytest.mark.slow
def test_a_killed_command_resumes_bit_for_bit(tmp_path):
    def steps(folder):
        path = folder / "summary.json"
        return path.exists() and json.loads(path.read_text())["steps"]

    keys = "model=bfss model.N=3 model.sites=8 run.warmup=40 run.steps=3000 run.seed=1"
    keys += " run.checkpoint_seconds=0.2"
    with started(keys, f"hydra.run.dir={tmp_path / 'killed'}") as process:
        wait_for(lambda: steps(tmp_path / "killed"), process)
        os.kill(process.pid, signal.SIGKILL)
    assert 0 < steps(tmp_path / "killed") < 3000
    for words in (f"resume {tmp_path / 'killed'}", f"{keys} hydra.run.dir={tmp_path / 'whole'}"):
        with started(words) as process:
            assert process.wait() == 0, process.stdout.read()
    assert_same_draws(*(torchmmc.load(tmp_path / name) for name in ("killed", "whole")))


def test_another_lattice_or_potential_in_the_same_folder_is_refused(tmp_path):
    def model(g=1.0, **options):
        return Potential(2, lambda x: g * tr(x @ x).sum(-1), **{"sites": 4} | options)

    job = RUN | {"warmup": 0, "steps": 1, "folder": tmp_path}
    torchmmc.sample(model(), **job)
    for other in (model(sites=5), model(temperature=2), model(gauged=False), model(1.001)):
        with pytest.raises(InputError, match="holds a different run"):
            torchmmc.sample(other, **job)


def test_a_start_may_be_static_or_depend_on_time_or_be_an_earlier_run(tmp_path, generator):
    action, job = Bfss(2, 2, 3, mass=1), RUN | {"warmup": 0, "steps": 1}
    action_at = {"step_size": 1e-9, "leapfrog_steps": 1, "sampler": "hmc"}
    x = np.arange(1.0, 7).reshape(3, 2, 1, 1) * np.array([[1, 2], [2, -1]])
    np.savetxt(tmp_path / "static.txt", x[0].reshape(4, 2))
    np.savetxt(tmp_path / "all.txt", x.reshape(12, 2))
    np.savez(tmp_path / "all.npz", x)
    action.gauged = False
    for name, values in (("static.txt", x[:1]), ("all.txt", x), ("all.npz", x)):
        run = torchmmc.sample(action, init=tmp_path / name, **job | action_at)
        assert run.samples["extent"] == pytest.approx(np.square(values).sum() / len(values) / 2)
    action.gauged = True
    first = torchmmc.sample(action, folder=tmp_path / "run", **RUN)
    start = make_start(tmp_path / "run", make_target(action, generator.device), 3, generator)
    loops = torch.exp(1j * start[:, -1].diagonal(0, 1, 2)).mean(1).abs()
    np.testing.assert_allclose(loops, first.samples["polyakov"][:, -1])


def test_a_wrong_compiled_potential_is_withdrawn(monkeypatch):
    def model():
        return Potential(2, lambda x: tr(x @ x).sum(-1), sites=4)

    def halved(self, x, original=Compiled.values):
        return original(self, x) / (1 + (steps[0] > 12))

    def counted(self, record, original=Simulation.advance):
        steps[0] += 1
        original(self, record)

    steps = [0]
    monkeypatch.setattr(Compiled, "values", halved)
    monkeypatch.setattr(Simulation, "advance", counted)
    run = torchmmc.sample(model(), **RUN)
    assert "differs from torch's on the chains" in run.summary["compiled"]
    assert not warned(run, "errors apart")


def test_the_path_of_torch_makes_no_tensor_on_the_default_device(monkeypatch):
    without_kernels(monkeypatch)
    with torch.device("meta"):
        run = torchmmc.sample(Bfss(2, 3, 3, mu=1), device="cpu", **RUN | {"steps": 2})
    assert np.isfinite(run.samples["myers"]).all() and run.samples["angles"].shape == (3, 2, 2)
