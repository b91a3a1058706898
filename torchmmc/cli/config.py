"""Where Hydra finds the configs, and its complaints in our words."""

import contextlib
import re
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from types import FrameType
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from torchmmc import checks
from torchmmc.errors import InputError, first_line
from torchmmc.powers import with_powers
from torchmmc.settings import RunSettings, SamplerSettings

_PACKAGE = Path(__file__).resolve().parent.parent
# Inside the package when installed from a wheel, beside it in a clone.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

ConfigStore.instance().store(
    name="settings", node={"sampler": asdict(SamplerSettings()), "run": asdict(RunSettings())}
)


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def composed(overrides: Sequence[str]) -> DictConfig:
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", list(overrides))


def plain(config: DictConfig) -> dict[str, Any]:
    try:
        data = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} needs a value: add {error.full_key}=...") from error
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {first_line(error)}") from error
    assert isinstance(data, dict)
    return {str(key): value for key, value in data.items()}


def scaled(config: dict[str, Any]) -> dict[str, Any]:
    """A command line's config, with the couplings that its model gets and its record holds."""
    if not isinstance(config.get("model"), dict):  # the job has the message
        return config
    return config | {"model": with_powers(config["model"], config.get("powers", {}))}


@contextlib.contextmanager
def short_errors(arguments: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_explain(error, arguments)) from error
    except UnicodeDecodeError as error:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        if not (paths := [f.f_locals["full_path"] for f in frames if _loads_a_config(f)]):
            raise  # from the user's own code
        raise InputError(f"{paths[-1]} is not in UTF-8; save it in that encoding") from error


def _loads_a_config(frame: FrameType) -> bool:
    return frame.f_globals["__name__"].startswith("hydra.") and "full_path" in frame.f_locals


def _explain(error: Exception, arguments: Sequence[str]) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and name.startswith(("joblib", "submitit")):
            extra = name.partition("_")[0]
            return f"{group}={name} is not installed; in the clone, run: pip install '.[{extra}]'"
        return f"{group}={name} is unknown. {checks.suggestion(name, error.options or [])}"
    if isinstance(error, OverrideParseException):
        key, equals, value = str(error.override).partition("=")
        if equals:
            return (
                f"""cannot read the value of {key}; if it is text, quote it: "{key}='{value}'" """
            )
        return f"cannot read {error.override!r}; write key=value, or see --help for the commands"
    if found := re.search(r"Could not override '([^']+)'", text):
        return _unknown_key(found[1], arguments)
    if found := re.search(r"Ambiguous value for argument '([^']+)'", text):
        return f"{found[1]} has several values; add -m for a sweep, or write decimals with a point"
    return " ".join(text.splitlines()[:2])


def _unknown_key(key: str, arguments: Sequence[str]) -> str:
    if key == "init.path":
        return "init.path belongs to init=file; add init=file"
    if key == "experiment":
        return "an experiment is added with a plus: -m +experiment=NAME"
    groups = [a.partition(",")[0] for a in arguments if re.match(r"(model|init)=", a)]
    try:
        config = composed(groups)
    except HydraException:  # the user's own config directory
        config = composed([])
    keys = [f"{g}.{k}" for g in ("model", "sampler", "init", "run") for k in config[g]]
    keys = [k for k in keys if not k.endswith((".name", "._target_"))]
    group, dot, last = key.rpartition(".")
    near = [k for k in keys if k.endswith(f".{last}")] or [
        k for k in keys if k.startswith(f"{group}.")
    ]
    everything = keys if dot else ["model", "sampler", "init"]
    return f"{key} is not a key. {checks.suggestion(key, near or everything)}"
