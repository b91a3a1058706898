"""One job of the command line, alone or in a sweep: what it prints, and what a failure leaves."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from shlex import quote
from typing import Any

from omegaconf import DictConfig

from torchmmc.analysis.tables import summary_text
from torchmmc.cli.config import plain, scaled
from torchmmc.cli.gpus import least_busy_gpu
from torchmmc.cli.pool import run_apart
from torchmmc.errors import InputError, StorageError, has_no_well
from torchmmc.storage import layout
from torchmmc.storage.writer import RunWriter

log = logging.getLogger("torchmmc")


def run_and_print(
    config: dict[str, Any], folder: Path, sweep: Path | None = None, label: str = ""
) -> None:
    # Importing torch takes seconds, which a misspelt key need not wait for.
    from torchmmc.cli.build import build_job
    from torchmmc.runs.loop import run_in_folder

    try:
        summary = run_in_folder(replace(build_job(config), label=label), folder)
    except (KeyboardInterrupt, SystemExit):
        if sweep:
            log.info(
                "stopped; to resume the sweep, repeat it with hydra.sweep.dir=%s", quote(str(sweep))
            )
        elif (folder / layout.RECORD).exists():
            log.info("stopped; to go on: python -m torchmmc resume %s", quote(str(folder)))
        raise
    print(f"\n{summary_text(summary)}\n\nrun folder: {folder}", flush=True)


def run_in_sweep(composed: DictConfig, number: int, folder: Path, sweep: Path, label: str) -> None:
    try:
        run_apart(partial(_attempt, composed, number, folder, sweep, label))
    except ChildProcessError as error:
        RunWriter(folder).note_failure(error, scaled(plain(composed)))
        raise _failure(error, number, folder) from error


def _attempt(composed: DictConfig, number: int, folder: Path, sweep: Path, label: str) -> None:
    config: dict[str, Any] = {}
    try:
        config = plain(composed)
        config = config if "carried" in config else scaled(config)  # a diagram has done that
        if config["run"]["stream"] is None:
            config["run"]["stream"] = number
        with least_busy_gpu(sweep, config["run"]["device"]):
            run_and_print(config, folder, sweep, label)
    except Exception as error:
        # A run that started notes its own failure, and one that refused the job is left alone.
        if not (folder / layout.RECORD).exists():
            RunWriter(folder).note_failure(error, config)
        raise _failure(error, number, folder) from error


def _failure(error: Exception, number: int, folder: Path) -> Exception:
    """Report a job's failure now, since Hydra raises its error only when all jobs are over."""
    if has_no_well(error) and folder.parent.name == layout.POINTS:
        log.info("the point %s has neither a bottom nor a well", folder.name)
    else:
        log.error("job %d failed: %s", number, error)
    kind = InputError if isinstance(error, InputError) else StorageError
    return kind(f"the sweep's job in {folder} failed: {error}")
