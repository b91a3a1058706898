import gc
import json
import re
import resource
import shutil
import socket
import tracemalloc
import urllib.request
from pathlib import Path

import numpy as np
import pytest

import torchmmc
from tests.helpers import assert_same_draws, messages, rows, slow, started, wait_for, warned
from torchmmc import Dirac10, StorageError
from torchmmc.runs import recorders
from torchmmc.runs.simulation import Simulation

RUN = {"chains": 2, "warmup": 10, "steps": 20, "seed": 1}
FORMAT_1 = Path(__file__).parent / "format1"


@pytest.fixture
def folder(tmp_path):
    """A finished run with one file for each draw."""
    torchmmc.sample(Dirac10(4, -2), folder=tmp_path / "run", checkpoint_seconds=1e-6, **RUN)
    return tmp_path / "run"


def test_a_folder_holds_what_the_run_returned_and_how_it_was_made(folder):
    loaded = torchmmc.load(folder)
    assert_same_draws(loaded, torchmmc.sample(Dirac10(4, -2), **RUN))
    summary = json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary == loaded.summary
    assert (summary["format"], summary["status"], summary["draws"]) == (9, "finished", 20)
    assert set(summary["observables"]["m2"]) == {"mean", "error", "tau_int", "ess", "r_hat"}
    assert set(summary["vacua"][0]) >= {
        "filling",
        "free_energy",
        "abs_m1",
        "log_weight",
        "occupancy",
    }
    record = json.loads((folder / "run.json").read_text())
    assert record["config"]["model"] == {"_target_": "torchmmc.Dirac10", "N": 4, "g": -2}
    assert (record["seed"], record["versions"]["torchmmc"]) == (1, torchmmc.__version__)
    assert record["device"]


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"\x93NUMPY") + 130] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("harm", [flip_a_byte, Path.unlink, lambda path: path.write_bytes(b"PK")])
def test_the_draws_before_a_damaged_file_still_load(folder, harm):
    whole = torchmmc.load(folder).samples["m2"]
    harm(folder / "draws" / "000000000012.npz")
    run = torchmmc.load(folder)
    np.testing.assert_array_equal(run.samples["m2"], whole[:, :12])
    assert run.summary["observables"]["m2"]["mean"] == pytest.approx(whole[:, :12].mean())
    assert warned(run, "000000000012.npz is damaged")
    with pytest.raises(StorageError, match=r"000000000012\.npz is damaged"):
        torchmmc.sample(Dirac10(4, -2), folder=folder, **RUN)
    assert (folder / "draws" / "000000000019.npz").exists()


@pytest.mark.parametrize("word", ["{", "status", "r_hat", "filling"])
def test_a_damaged_summary_is_computed_again(folder, word):
    before = torchmmc.load(folder).summary
    text = (folder / "summary.json").read_text()
    (folder / "summary.json").write_text(text.replace(word, "?", 1))
    run = torchmmc.load(folder)
    assert run.summary["observables"] == before["observables"]
    assert warned(run, "summary.json is damaged")


def test_a_damaged_or_lost_record_is_named(tmp_path, cli):
    for key in ("moves", "thin", "sampler"):
        folder = shutil.copytree(FORMAT_1, tmp_path / "sweep" / key)
        text = (folder / "run.json").read_text()
        (folder / "run.json").write_text(text.replace(f'"{key}"', '"?"'))
        assert re.search(f"run.json is damaged: it lacks .*{key}", cli("resume", folder)[2])
    (folder / "run.json").unlink()
    assert cli("report sweep")[0] == 0
    assert [row["mark"] for row in rows(tmp_path / "sweep")] == ["failed"] * 3


def test_a_later_format_is_refused(folder):
    record = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(record | {"format": 99}))
    with pytest.raises(StorageError, match="upgrade"):
        torchmmc.load(folder)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_reading_a_folder_runs_nothing_from_it(folder, tmp_path, cli, monkeypatch):
    sprung = tmp_path / "sprung"
    (tmp_path / "planted.py").write_text("open('sprung', 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    record = json.loads((folder / "run.json").read_text())
    record["config"]["model"]["_target_"] = "planted.Action"
    (folder / "run.json").write_text(json.dumps(record))
    for name in ("draws/000000000015.npz", "vacua.npz", "checkpoint.npz"):
        np.savez(folder / name, action=np.array([Trap(sprung)]), tree=np.array([Trap(sprung)]))
    assert torchmmc.load(folder).summary["draws"] == 15
    assert cli("report", folder)[0] == cli("export", folder, "out.nc")[0] == 0
    assert not sprung.exists()


def test_a_folder_of_format_1_opens_whole_and_resumes(tmp_path, cli):
    """The folder was written by release 0.1.0. Never write it anew."""
    folder = shutil.copytree(FORMAT_1, tmp_path / "old")
    run = torchmmc.load(folder)
    assert run.summary == json.loads((FORMAT_1 / "summary.json").read_text())
    assert run.samples["eigenvalues"].shape == (2, 12, 3)
    assert run.warmup_samples["free_energy"].shape == (2, 10)
    assert run.stats["accepted"].shape == (2, 12)
    for name, estimate in run.summary["observables"].items():
        assert run.samples[name].mean() == pytest.approx(estimate["mean"], abs=1e-12)
    assert cli("report", folder)[0] == cli("export", folder, "old.nc")[0] == 0
    assert cli("resume", folder, "run.steps=20")[0] == 0
    longer = torchmmc.load(folder).samples["eigenvalues"]
    assert longer.shape == (2, 20, 3)
    np.testing.assert_array_equal(longer[:, :12], run.samples["eigenvalues"])


@pytest.mark.parametrize(
    "action", [Dirac10(4, -2), slow(torchmmc.Dirac(2, 1, 1, -2, spectrum=True))]
)
def test_arviz_opens_an_export(action, tmp_path, cli):
    import arviz

    run = torchmmc.sample(action, folder=tmp_path / "run", **RUN)
    assert cli("export run run.nc")[0] == 0
    data = arviz.from_netcdf(tmp_path / "run.nc")
    for name, values in run.samples.items():
        assert data.posterior[name].dims[:2] == ("chain", "draw")
        np.testing.assert_array_equal(data.posterior[name], values)
    assert data.sample_stats["diverging"].dtype == bool
    ess = float(arviz.ess(data, var_names=["m2"], method="mean")["m2"])
    assert ess == pytest.approx(run.summary["observables"]["m2"]["ess"])


@pytest.mark.parametrize("command", ["export run out.nc", slow("report run"), slow("-m")])
def test_a_command_that_cannot_write_says_so_in_a_line(command, folder):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    with started(command, cwd=folder.parent, preexec_fn=limit_file_size) as job:
        output = job.communicate(timeout=120)[0]
    assert job.returncode == 1
    assert "the disk is full" in output and len(messages(output)) == 1
    assert not list(folder.parent.rglob("*.partial"))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps(tmp_path, monkeypatch):
    monkeypatch.setattr(recorders, "_BUFFER_BYTES", 2**17)
    held, advance = [], Simulation.advance

    def watched(self, record):
        if len(held) < 2 and self.counts.steps > (200, 5800)[len(held)]:
            gc.collect()
            tensors = sum(type(item).__name__ == "Tensor" for item in gc.get_objects())
            held.append((tracemalloc.get_traced_memory()[0], tensors))
            tracemalloc.start() if len(held) == 1 else tracemalloc.stop()
        advance(self, record)

    monkeypatch.setattr(Simulation, "advance", watched)
    torchmmc.sample(
        Dirac10(8, -2),
        "eigen",
        folder=tmp_path,
        chains=128,
        warmup=10,
        steps=6000,
        seed=1,
        cluster_interval=32,
    )
    assert held[1][1] <= held[0][1]
    assert held[1][0] < 5600 * 128 * 15 * 8 / 4  # a quarter of what those steps drew


def test_the_real_tensorboard_serves_the_curves(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(path):
        try:
            with direct.open(f"http://127.0.0.1:{port}/data/plugin/{path}", timeout=10) as reply:
                return json.load(reply)
        except OSError:
            return []

    flags = f"--logdir {folder.parent} --host 127.0.0.1 --port {port} --load_fast=false"
    with started(flags, module="tensorboard.main") as server:
        wait_for(lambda: len(get("scalars/scalars?run=run&tag=free_energy")) == 30, server)
        expected = {"action", "acceptance/hmc", "acceptance/cluster", "acceptance/hop", "step_size"}
        assert set(get("scalars/tags")["run"]) >= expected
        assert "eigenvalues" in get("histograms/tags")["run"]
        assert "model.g" in json.dumps(get("hparams/experiment?request=%7B%7D"))
        metrics = {
            each["name"]["tag"] for each in get("hparams/experiment?request=%7B%7D")["metricInfos"]
        }
        assert {"mean/m2", "error/m2"} <= metrics and "free_energy" not in metrics
        for key in ("mean", "error"):
            last = get(f"scalars/scalars?run=run&tag={key}/m2")[-1][2]
            assert last == pytest.approx(torchmmc.load(folder).summary["observables"]["m2"][key])
        phases = [value for _, _, value in get("scalars/scalars?run=run&tag=warming_up")]
        assert phases == [1] * 10 + [0] * 20
        served = [value for _, _, value in get("scalars/scalars?run=run&tag=free_energy")]
    np.testing.assert_allclose(
        served[10:], torchmmc.load(folder).samples["free_energy"].mean(0), rtol=1e-6
    )
