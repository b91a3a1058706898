"""`resume DIR [run.steps=TOTAL]`, for one run or for all runs of a sweep."""

import logging
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from torchmmc.checks import typed_path
from torchmmc.cli.config import short_errors
from torchmmc.cli.jobs import run_and_print
from torchmmc.errors import InputError, StorageError
from torchmmc.settings import FREE_KEYS, PRECISION_KEYS, RunSettings
from torchmmc.storage.layout import RECORD, read_record

log = logging.getLogger("torchmmc")


def command(arguments: list[str]) -> None:
    if not arguments:
        raise InputError("resume needs a run folder: resume DIR [run.steps=TOTAL]")
    folder, changes = typed_path(arguments[0]), _changes(arguments[1:])
    if (folder / "multirun.yaml").exists() and not (folder / RECORD).exists():
        _resume_sweep(folder, changes)
    else:
        _resume(folder, changes)


def _changes(overrides: list[str]) -> dict[str, Any]:
    """The new values by key. A new way to end the run replaces the recorded one."""
    for override in overrides:
        if override.partition("=")[0] not in FREE_KEYS or "=" not in override:
            raise InputError(
                f"{override} cannot be set on resuming; only {', '.join(FREE_KEYS)} can"
            )
    with short_errors(overrides):
        parsed = OverridesParser.create().parse_overrides(overrides)
    for each in parsed:
        if each.is_sweep_override():
            raise InputError(f"{each.input_line} has several values; resume takes one")
    changes: dict[str, Any] = {each.key_or_group: each.value() for each in parsed}
    RunSettings(**{k.removeprefix("run."): v for k, v in changes.items() if k.startswith("run.")})
    if any(changes.get(f"run.{key}") for key in (*PRECISION_KEYS, "steps", "max_steps")):
        return {"run.steps": None, "run.max_steps": None} | changes
    return changes


def _resume(folder: Path, changes: dict[str, Any]) -> None:
    record = read_record(folder)
    config = record["config"]
    lacking = record["moves"] and "moves" not in config
    if lacking or config["model"]["_target_"].startswith("__main__."):
        raise InputError(f"{folder} was started by a script; run that script again to resume it")
    for key, value in changes.items():
        group, name = key.split(".")
        config[group][name] = value
    run_and_print(config, folder)


def _resume_sweep(sweep: Path, changes: dict[str, Any]) -> None:
    """Resume the jobs that have begun, one after the other. One that fails stops no other."""
    again = f"repeat its command with hydra.sweep.dir={sweep}"
    folders = sorted((path.parent for path in sweep.glob(f"*/{RECORD}")), key=_by_number)
    if not (folders and changes):
        raise InputError(f"{sweep} is a sweep; {again}, or give resume a new length or precision")
    failures = []
    for folder in folders:
        try:
            _resume(folder, changes)
        except (InputError, StorageError) as error:
            log.error("%s failed: %s", folder, error)
            failures.append(error)
    log.info("resumed the sweep's %d runs; for jobs that never began, %s", len(folders), again)
    if failures:
        raise failures[0]


def _by_number(folder: Path) -> str:
    return folder.name.zfill(12)
