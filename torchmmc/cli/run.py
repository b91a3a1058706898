"""The main command: Hydra composes the config, and launches one job or a sweep."""

import contextlib
import logging
import os
import re
import sys
import traceback
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchmmc.cli.config import CONF, plain, scaled, short_errors
from torchmmc.cli.console import log_to_console
from torchmmc.cli.jobs import run_and_print, run_in_sweep
from torchmmc.cli.launchers import own_settings
from torchmmc.cli.paths import with_paths_quoted
from torchmmc.cli.pool import supervised
from torchmmc.errors import StorageError, first_line
from torchmmc.progress import Stage
from torchmmc.storage.files import cannot_write, read_json

log = logging.getLogger("torchmmc")

REQUESTS = "requests.json"


def command(arguments: list[str]) -> None:
    # Hydra's parser takes the overrides as one unbroken group, so -m may not stand among them.
    sweep = ["-m"] if {"-m", "--multirun"} & set(arguments) else []
    arguments = with_paths_quoted(arguments, bool(sweep))
    launch = own_settings(arguments)
    argv = ["torchmmc", *sweep, *launch, *(a for a in arguments if a not in ("-m", "--multirun"))]
    # With HYDRA_FULL_ERROR, Hydra passes errors on instead of printing them its own way.
    with (
        patch.object(sys, "argv", argv),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        supervised() if "launch=joblib" in launch else contextlib.nullcontext(),
        Stage("waiting for the jobs", shown=any("submitit" in name for name in launch)),
    ):
        try:
            with short_errors(arguments):
                hydra.main(str(CONF), "config", version_base="1.3")(_job)()
        except OSError as error:
            if any(f.f_code is _job.__code__ for f, _ in traceback.walk_tb(error.__traceback__)):
                raise  # from the user's own code
            raise cannot_write(error.filename or "the output folder", error) from error
        except RuntimeError as error:
            if not type(error).__module__.startswith("submitit"):
                raise
            raise StorageError(
                f"a job was stopped; repeat the sweep to resume ({first_line(error)})"
            ) from error


def _job(composed: DictConfig) -> None:
    settings = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    if settings.job.chdir:
        _as_seen_from(Path(settings.runtime.cwd), composed)
    try:
        with log_to_console():
            if settings.mode == RunMode.MULTIRUN:
                sweep = Path(settings.runtime.cwd if settings.job.chdir else "", settings.sweep.dir)
                label = _label(settings.overrides.task)
                if "point" in composed:  # of a diagram
                    composed, folder, label = *_requested(composed, sweep), ""
                run_in_sweep(composed, settings.job.num, folder, sweep, label)
                return
            config = scaled(plain(composed))
            if config["experiment"]["figures"]:
                log.warning("an experiment is a sweep: add -m to run all of it")
            run_and_print(config, folder)
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # only if it is still as empty as Hydra made it


def _as_seen_from(origin: Path, composed: DictConfig) -> None:
    """Find the user's files from where the command was typed.

    Hydra has changed the directory, but the user's modules and start lie where they typed.
    """
    sys.path.append(str(origin))
    if path := OmegaConf.select(composed, "init.path"):
        composed.init.path = str(origin / os.path.expanduser(str(path)))


def _label(overrides: list[str]) -> str:
    """The job's model, couplings, sampler and start, as far as the command line gave them."""
    given = [override.lstrip("+") for override in overrides]
    shown = [o for o in given if re.match(r"model[.=]|sampler=|init=", o) and "_target_" not in o]
    shown = [re.sub(r"(\.\d*?)0{9,}\d\b", r"\1", o.removeprefix("model.")) for o in shown]
    return ",".join(shown)


def _requested(composed: DictConfig, sweep: Path) -> tuple[DictConfig, Path]:
    """The config and folder of a point, which `diagram` has left in the sweep's folder."""
    request = read_json(sweep / REQUESTS)["points"][composed.point]
    request["config"]["run"]["threads"] = composed.run.threads  # the launcher's choice
    return OmegaConf.create(request["config"]), Path(request["folder"])
