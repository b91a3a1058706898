"""From a config to the objects that it names."""

import inspect
import os
import pkgutil
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchmmc import checks
from torchmmc.errors import InputError
from torchmmc.runs.job import Job
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.storage.layout import read_vacua

_KEYS = (
    "model",
    "sampler",
    "init",
    "run",
    "observables",
    "moves",
    "powers",
    "experiment",
    "carried",
)


def build_job(config: dict[str, Any]) -> Job:
    checks.known_keys("", config, _KEYS)
    for group in ("model", "sampler", "init", "run"):
        if not isinstance(config.get(group), dict):
            raise InputError(f"{group} must hold keys: choose one with {group}=NAME, or see --help")
    for group, kind in (("sampler", SamplerSettings), ("run", RunSettings)):
        checks.known_keys(f"{group}.", config[group], [key.name for key in fields(kind)])
    sampler, run, init = (
        SamplerSettings(**config["sampler"]),
        RunSettings(**config["run"]),
        config["init"],
    )
    checks.known_keys("init.", init, ["name", "path"] if init["name"] == "file" else ["name"])
    moves, observables = config.get("moves", []), config.get("observables", {})
    if not (isinstance(moves, list) and isinstance(observables, dict)):
        raise InputError("write moves=[{_target_:my.Move}] and +observables.NAME=my.function")
    carried = [
        (build("model", node["model"]), vacua)
        for node in config.get("carried", [])
        if (vacua := read_vacua(Path(node["folder"])))
    ]
    return Job(
        action=build("model", config["model"]),
        sampler=sampler,
        run=run,
        init=Path(str(init.get("path"))) if init["name"] == "file" else init["name"],
        moves=[build("moves", move) for move in moves],
        observables={name: observable(name, node) for name, node in observables.items()},
        carried=carried if "carried" in config else None,
        config={key: value for key, value in config.items() if key not in ("sampler", "run")},
    )


def build(key: str, node: Any) -> Any:
    """Call the `_target_` of a node with its other keys."""
    if not (isinstance(node, dict) and "_target_" in node):
        raise InputError(f"{key} needs a _target_, such as {key}._target_=my_module.MyClass")
    parameters = inspect.signature(_locate(f"{key}._target_", node["_target_"])).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        given = [name for name in node if not name.startswith("_")]
        for name in given:
            if name not in parameters:
                raise InputError(
                    f"{key}.{name} is not an argument of {node['_target_']} "
                    f"({', '.join(parameters)}); drop it, or start from model=custom"
                )
    try:
        return instantiate(node, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        if isinstance(cause, InputError):
            raise cause from None
        raise InputError(
            f"{key}: {node['_target_']} raised {type(cause).__name__}: {cause}"
        ) from error


def observable(name: str, node: Any) -> Any:
    key = f"observables.{name}"
    return _locate(key, node) if isinstance(node, str) else build(key, node)


def _locate(key: str, path: Any) -> Any:
    # `python -m torchmmc` looks in the working directory; the installed command should too.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        found = pkgutil.resolve_name(str(path))
    except Exception as error:  # importing runs the user's module
        raise InputError(
            f"{key}={path} cannot be imported: {type(error).__name__}: {error}"
        ) from error
    if not callable(found):
        raise InputError(f"{key}={path} must name a class or a function")
    return found
