"""`resume DIR [run.steps=TOTAL]`."""

from omegaconf import OmegaConf

from torchmmc.checks import typed_path
from torchmmc.cli.config import plain, short_errors
from torchmmc.cli.jobs import run_and_print
from torchmmc.errors import InputError
from torchmmc.settings import FREE_KEYS
from torchmmc.storage.layout import RECORD, read_record


def command(arguments: list[str]) -> None:
    if not arguments:
        raise InputError("resume needs a run folder: resume DIR [run.steps=TOTAL]")
    folder, overrides = typed_path(arguments[0]), arguments[1:]
    free = [f"run.{key}" for key in FREE_KEYS]
    for override in overrides:
        if override.partition("=")[0] not in free or "=" not in override:
            raise InputError(f"{override} cannot be set on resuming; only {', '.join(free)} can")
    if (folder / "multirun.yaml").exists() and not (folder / RECORD).exists():
        raise InputError(f"{folder} is a sweep; repeat its command with hydra.sweep.dir={folder}")
    record = read_record(folder)
    config = record["config"]
    lacking = record["moves"] and "moves" not in config
    if lacking or config["model"]["_target_"].startswith("__main__."):
        raise InputError(f"{folder} was started by a script; run that script again to resume it")
    with short_errors(overrides):
        config["run"] |= plain(OmegaConf.from_dotlist(overrides)).get("run", {})
    run_and_print(config, folder)
