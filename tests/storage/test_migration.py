"""The folders in `stopped1` were left by SIGTERM under release 0aa6064. Never write them anew."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import torchmmc
from torchmmc.storage.files import read_tree

STOPPED = Path(__file__).parent / "stopped1"


@pytest.mark.parametrize("name", sorted(path.name for path in STOPPED.iterdir()))
def test_a_stopped_folder_of_format_1_resumes(name, tmp_path, cli):
    folder = shutil.copytree(STOPPED / name, tmp_path / name)
    before = torchmmc.load(folder)
    assert before.summary["status"] == "interrupted"
    assert cli("resume", folder)[0] == 0
    after = torchmmc.load(folder)
    assert json.loads((folder / "run.json").read_text())["format"] == after.summary["format"] == 2
    for part, length in (("warmup_samples", 30), ("samples", 10)):
        old, new = (getattr(run, part)["eigenvalues"] for run in (before, after))
        assert new.shape[:2] == (2, length)
        np.testing.assert_array_equal(new[:, : old.shape[1]], old)
    assert after.summary["acceptance"]["hmc"] == after.stats["accepted"].mean() > 0.5


def test_the_tuning_of_a_format_1_folder_is_kept(tmp_path, cli):
    folder = shutil.copytree(STOPPED / "several_matrices", tmp_path / "run")
    before = torchmmc.load(folder).summary["parameters"]
    reach = read_tree(folder / "checkpoint.npz")["warmup"]["parameters"]["hop_reach"]
    assert cli("resume", folder)[0] == 0
    assert torchmmc.load(folder).summary["parameters"] == before
    assert read_tree(folder / "checkpoint.npz")["transitions"]["hop"]["reach"] == reach
