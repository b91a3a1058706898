"""What a command line asks of Hydra's launcher."""

import os

from hydra import compose, initialize_config_dir

from torchmmc.cli.config import CONF, options
from torchmmc.cli.gpus import default_jobs


def own_settings(arguments: list[str]) -> list[str]:
    """The overrides that go with the chosen launcher."""
    launch = [
        f"launch={name}" for name in options("launch") if f"hydra/launcher={name}" in arguments
    ]
    return launch + (default_jobs(arguments) if "launch=joblib" in launch else [])


def workers(arguments: list[str]) -> int:
    """How many jobs the launcher runs at the same time. Of an unknown one, one is assumed."""
    launch = own_settings(arguments)
    with initialize_config_dir(str(CONF), version_base="1.3"):
        launcher = compose("config", launch + arguments, return_hydra_config=True).hydra.launcher
    if "launch=joblib" in launch:
        from joblib import effective_n_jobs

        return int(effective_n_jobs(launcher.n_jobs))
    if "launch=submitit_local" in launch:
        return os.cpu_count() or 1
    return int(launcher.get("array_parallelism") or 1)
