"""The main job, alone or in a sweep."""

import contextlib
import logging
import os
import sys
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torchmmc.analysis.tables import summary_text
from torchmmc.cli.config import CONF, options, plain, short_errors
from torchmmc.cli.console import log_to_console
from torchmmc.errors import InputError, StorageError
from torchmmc.storage import layout
from torchmmc.storage.writer import RunWriter

log = logging.getLogger("torchmmc")


def command(arguments: list[str]) -> None:
    # Hydra's parser takes the overrides as one unbroken group, so -m may not stand among them.
    sweep = ["-m"] if {"-m", "--multirun"} & set(arguments) else []
    launch = [
        f"launch={name}" for name in options("launch") if f"hydra/launcher={name}" in arguments
    ]
    argv = ["torchmmc", *sweep, *launch, *(a for a in arguments if a not in ("-m", "--multirun"))]
    # With HYDRA_FULL_ERROR, Hydra passes errors on instead of printing them its own way.
    with (
        patch.object(sys, "argv", argv),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        short_errors(arguments),
    ):
        hydra.main(str(CONF), "config", version_base="1.3")(_job)()


def _job(composed: DictConfig) -> None:
    runtime = HydraConfig.get()
    folder, in_sweep = Path(runtime.runtime.output_dir), runtime.mode == RunMode.MULTIRUN
    config: dict[str, Any] = {}
    with log_to_console():
        try:
            config = plain(composed)
            if in_sweep and config["run"]["stream"] is None:
                config["run"]["stream"] = runtime.job.num
            if not in_sweep and config["experiment"]["figures"]:
                log.warning("an experiment is a sweep: add -m to run all of it")
            run_and_print(config, folder)
        except Exception as error:
            if not in_sweep:
                with contextlib.suppress(OSError):
                    folder.rmdir()  # only if it is still as empty as Hydra made it
                raise
            log.error("job %d failed: %s", runtime.job.num, error)
            # A run that started notes its own failure, and one that refused the job is left alone.
            if not (folder / layout.RECORD).exists():
                RunWriter(folder).note_failure(error, config)
            expected = isinstance(error, InputError | StorageError)
            kind = type(error) if expected else StorageError
            raise kind(f"the sweep's job in {folder} failed: {error}") from error


def run_and_print(config: dict[str, Any], folder: Path) -> None:
    # Importing torch takes seconds, which a misspelt key need not wait for.
    from torchmmc.cli.build import build_job
    from torchmmc.sampling.loop import run_in_folder

    try:
        summary = run_in_folder(build_job(config), folder)
    except (KeyboardInterrupt, SystemExit):
        if (folder / layout.RECORD).exists():
            log.info("stopped; to go on: python -m torchmmc resume %s", folder)
        raise
    print(f"\n{summary_text(summary)}\n\nrun folder: {folder}", flush=True)
