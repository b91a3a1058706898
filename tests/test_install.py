import itertools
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


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_install_runs_the_main_job_from_another_folder(source, tmp_path):
    """It installs the last commit."""

    def run(*command):
        subprocess.run(command, cwd=tmp_path, check=True)

    package, bin_folder = f"git+{ROOT.as_uri()}", tmp_path / "venv" / "bin"
    if source == "wheel":
        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", package)
        (package,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "venv")
    run(bin_folder / "pip", "install", "--quiet", "-c", ROOT / "constraints.txt", package)
    job = ["model=dirac10", "sampler=hmc_c", "run.chains=2", "run.warmup=40", "run.steps=20"]
    run(bin_folder / "torchmmc", *job)
    (folder,) = (tmp_path / "outputs").iterdir()
    run(bin_folder / "python", "-m", "torchmmc", "report", folder)
    for model in ("chain", "susy_yang_mills"):
        run(
            bin_folder / "torchmmc",
            *job[2:],
            f"model={model}",
            "model.N=3",
            f"hydra.run.dir={model}",
        )
    (tmp_path / "own.py").write_text(
        "import torchmmc\n"
        "class Wishart(torchmmc.EigenvalueAction):\n"
        "    def from_eigenvalues(self, x): return (x - x.log()).sum(-1)\n"
    )
    own = ["model=custom", "model._target_=own.Wishart", "model.N=4", "hydra.run.dir=own_run"]
    run(bin_folder / "torchmmc", *job[2:], *own)
    assert torchmmc.load(folder).summary["vacua"][0]["filling"] == [5, 95]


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
