import itertools
import os
import shutil
import subprocess
import sys
import tomllib

import pytest

import torchmmc
from tests.helpers import ROOT


def test_every_subpackage_is_shipped_and_every_public_name_exists():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.relative_to(ROOT).parts[:-1]) for path in ROOT.glob("torchmmc/**/*.py")}
    assert set(listed) == found | {"torchmmc.conf"}
    assert [getattr(torchmmc, name).__name__ for name in torchmmc.__all__] == torchmmc.__all__


OWN = """
import torch, torchmmc
class Wishart(torchmmc.EigenvalueAction):
    def from_eigenvalues(self, x): return (x - x.log()).sum(-1)
class Quartic(torchmmc.Action):
    def forward(self, phi): return (phi @ phi).abs().square().sum((1, 2)) + phi[:, 0, 0].real
"""


def unable_to_write(folder):
    """The words before a command that keep it from writing there."""
    if os.geteuid():
        subprocess.run(["chmod", "-R", "a-w", folder], check=True)
        return []
    words = ["unshare", "-m", "sh", "-c", 'mount --bind -o ro "$0" "$0" && exec "$@"', folder]
    if not shutil.which("unshare") or subprocess.run([*words, "true"]).returncode:
        pytest.skip("root can write anywhere, and cannot make a read-only mount here")
    return words


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_runs_from_another_folder_and_read_only(source, tmp_path, monkeypatch):
    """It installs the last commit."""
    before = []

    def run(*command):
        subprocess.run([*before, *command], cwd=tmp_path, check=True)

    def is_compiled(name, *keys):
        run(bin_folder / "torchmmc", *short, *keys, f"hydra.run.dir={name}")
        return torchmmc.load(tmp_path / name).summary["compiled"] is True

    monkeypatch.delenv("PYTHONPATH", raising=False)
    package, bin_folder = f"git+{ROOT.as_uri()}", tmp_path / "venv" / "bin"
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", package)
        (package,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "venv")
    run(bin_folder / "pip", "install", "--quiet", "-c", ROOT / "constraints.txt", package)
    (tmp_path / "own.py").write_text(OWN)
    short = ["run.chains=2", "run.warmup=40", "run.steps=20", "sampler.search_steps=300"]
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    before += unable_to_write(tmp_path / "venv")

    run(bin_folder / "python", "-m", "torchmmc", "model=dirac10", "sampler=hmc_c", *short[:3])
    (folder,) = (tmp_path / "outputs").iterdir()
    assert torchmmc.load(folder).summary["vacua"][0]["filling"] == [5, 95]
    run(bin_folder / "torchmmc", "report", folder)
    for name, sampler in (("Wishart", "sampler=eigen"), ("Quartic", "sampler=hmc_c")):
        assert is_compiled(name, "model=custom", f"model._target_=own.{name}", "model.N=4", sampler)
    assert is_compiled("chain", "model=chain", "model.N=3")
    assert is_compiled("bfss", "model=bfss", "model.N=3", "model.sites=4")
    assert any(tmp_path.glob("cache/**/*.nbc")) and not any(tmp_path.glob("venv/**/*.nbc"))

    before.clear()  # as an install that can be written
    run("chmod", "-R", "u+w", "venv")
    assert is_compiled("again", "model=custom", "model._target_=own.Quartic", "model.N=4")
    assert any(tmp_path.glob("venv/**/*.nbc"))


@pytest.mark.slow
def test_the_lowest_allowed_versions_run_the_main_job_and_the_extras(tmp_path):
    def run(*words):
        subprocess.run(
            [tmp_path / "venv" / "bin" / "python", "-m", *words], cwd=tmp_path, check=True
        )

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("joblib", "submitit", "export")]
    ranges = itertools.chain(project["dependencies"], *extras)
    lowest = [each.partition(",")[0].replace(">=", "==") for each in ranges]
    source = shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "outputs")
    )
    subprocess.run([sys.executable, "-m", "venv", "venv"], cwd=tmp_path, check=True)
    run("pip", "install", "--quiet", "--no-compile", *lowest, source)
    job = ["torchmmc", "run.chains=2", "run.warmup=20", "run.steps=20"]
    run(*job, "model=dirac10", "sampler=hmc_c", "hydra.run.dir=main")
    run("torchmmc", "export", "main", "main.nc")
    for launcher in ("joblib", "submitit_local"):
        sweep = [
            "-m",
            "model=fuzzy_sphere",
            "model.N=4",
            "model.c=1,2",
            f"hydra/launcher={launcher}",
        ]
        run(*job, *sweep, f"hydra.sweep.dir={launcher}")
        run("torchmmc", "report", launcher)
    assert torchmmc.load(tmp_path / "main").summary["vacua"][0]["filling"] == [5, 95]
