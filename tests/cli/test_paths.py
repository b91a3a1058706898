import shutil

import numpy as np
import pytest

import torchmmc
from tests.helpers import TINY, rows
from torchmmc.cli.main import main

NAMES = ["N=4_g=-3", "štart", "type(1,0)", "a b", "010", "it's [1]", "=1+1", "@x", "-3"]


@pytest.mark.parametrize("name", NAMES[:6])
def test_paths_as_people_type_them(name, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    np.save(tmp_path / f"{name}.npy", np.eye(4))
    keys = [*TINY.split(), "sampler=hmc", "init=file", f"init.path=~/{name}.npy"]
    assert main([*keys, f"hydra.run.dir=~/{name}"]) == 0
    assert main(["resume", f"~/{name}"]) == 0
    assert torchmmc.load(f"~/{name}").summary["draws"] == 20


def test_a_sweep_over_paths_and_paths_from_python(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in NAMES[:3:2]:
        np.save(tmp_path / f"{name}.npy", np.eye(4))
    paths = "init.path=~/N=4_g=-3.npy,~/type(1,0).npy"
    assert main(["-m", *TINY.split(), "init=file", paths, "hydra.sweep.dir=~/a=1"]) == 0
    assert (tmp_path / "a=1" / "1" / "run.json").exists()
    job = {"action": torchmmc.Dirac10(4, -2), "warmup": 1, "steps": 1}
    torchmmc.sample(**job, init="~/type(1,0).npy", folder="~/python")
    assert (tmp_path / "python" / "run.json").exists()
    with pytest.raises(torchmmc.InputError, match="no such file"):
        torchmmc.sample(**job, init="~/missing.npy")


def test_text_stays_text_in_a_spreadsheet_and_numbers_numbers(tmp_path, cli):
    assert cli(TINY, "hydra.run.dir=run")[0] == 0
    for name in NAMES[6:]:
        shutil.copytree(tmp_path / "run", tmp_path / "sweep" / name)
    assert cli("report sweep")[0] == 0
    table = rows(tmp_path / "sweep")
    assert {row["folder"] for row in table} == {"'=1+1", "'@x", "-3"}
    assert table[0]["model.g"] == "-3.3"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_config_in_another_encoding_is_named(encoding, cli, tmp_path):
    (tmp_path / "model").mkdir()
    text = "# réglage\n_target_: torchmmc.Dirac10\nN: 3\ng: 1\n"
    (tmp_path / "model" / "mine.yaml").write_bytes(text.encode(encoding))
    code, _, error = cli("--config-dir . model=mine")
    assert code == 2 and error.endswith("mine.yaml is not in UTF-8; save it in that encoding\n")


@pytest.mark.parametrize("place", ["hydra.run.dir=r", "-m hydra.sweep.dir=r"])
def test_a_start_and_a_module_are_found_when_hydra_changes_the_directory(place, cli, tmp_path):
    np.save(tmp_path / "x.npy", np.eye(4))
    name = f"beside_{len(place)}"
    (tmp_path / f"{name}.py").write_text("def corner(phi):\n    return phi[:, 0, 0].real\n")
    keys = f"init=file init.path=x.npy +observables.corner={name}.corner hydra.job.chdir=true"
    assert cli(TINY, keys, place)[0] == 0
    assert len(list(tmp_path.rglob("run.json"))) == 1
