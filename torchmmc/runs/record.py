"""The record of a run, `run.json`, and the test of whether a job continues a recorded run."""

import contextlib
import math
import platform
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import torch

from torchmmc.actions.base import Action, is_built_in
from torchmmc.actions.couplings import couplings, kept_couplings
from torchmmc.chains.chains import Chains
from torchmmc.data import FORMAT
from torchmmc.errors import InputError
from torchmmc.machine import CPU, hardware
from torchmmc.moves.sampler import Sampler
from torchmmc.runs.fingerprints import action_has_changed, differences, fingerprints, on_chains
from torchmmc.runs.job import Job
from torchmmc.runs.starts import is_named
from torchmmc.settings import FREE_KEYS
from torchmmc.targets import make_target
from torchmmc.targets.observables import Observer
from torchmmc.targets.target import Target
from torchmmc.version import __version__


def describe_job(job: Job) -> dict[str, Any]:
    """The part of the record that is known before the action is called."""
    config = {
        "model": describe(job.action),
        "init": {"name": job.init if is_named(job.init) else "file"},
        **job.config,
        "sampler": asdict(job.sampler),
        "run": asdict(job.run),
    }
    return {
        "format": FORMAT,
        "config": config,
        "couplings_as_given": True,
        "seed": job.run.seed,
        **make_target(job.action, CPU).space.described(),
        "moves": [type(move).__name__ for move in job.moves],
    }


def make_record(
    job: Job, sampler: Sampler, observer: Observer, observables: list[str]
) -> dict[str, Any]:
    target = sampler.target
    return {
        **describe_job(job),
        "even": target.traits.even,
        "spectral": bool(target.reduced),
        "mass": sampler.mass_kind,
        "observables": observables,
        "fingerprints": fingerprints(job, observer),
        **target.formula.described(target.parent),
        **environment(target.device),
    }


def environment(device: torch.device) -> dict[str, Any]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy", "numba")}
    return {
        "device": str(device),
        "hardware": hardware(device),
        "threads": torch.get_num_threads(),
        "versions": {
            "torchmmc": __version__,
            "python": platform.python_version(),
            **libraries,
        },
    }


def describe(action: Action) -> dict[str, Any]:
    """The class of an action, and the arguments that it was given."""
    kind = type(action)
    module = "torchmmc" if is_built_in(kind) else kind.__module__
    return {"_target_": f"{module}.{kind.__qualname__}", "N": action.N, **couplings(action)}


def _first_fingerprint(target: Target) -> list[float]:
    """S at fixed matrices, which is all that the oldest records know of the formula."""
    space = target.space
    with contextlib.suppress(Exception):  # they have none if the action refuses those matrices
        values = target.action(space.shown(space.physical(space.probes())))
        return list(values.nan_to_num(0, 0, 0).tolist())
    return []


def require_same_formula(old: dict[str, Any], target: Target, folder: object) -> None:
    pairs = (
        zip(old["fingerprint"], _first_fingerprint(target), strict=False)
        if "fingerprint" in old
        else ()
    )
    if not all(math.isclose(a or 0, b, rel_tol=1e-9) for a, b in pairs):
        _refuse(["the action's formula has changed"], folder)


def with_couplings_as_given(old: dict[str, Any], job: Job) -> dict[str, Any]:
    """An older record, with its couplings in today's form.

    A record without `couplings_as_given` has the action's attributes, which may be rescaled.
    """
    if old.get("couplings_as_given"):
        return old
    kept, model = kept_couplings(job.action), old["config"]["model"]
    given = kept | describe_job(job)["config"]["model"]
    model = model | {k: given[k] for k in kept.keys() & model.keys() if kept[k] == model[k]}
    return old | {"config": old["config"] | {"model": model}, "couplings_as_given": True}


def require_same_run(old: dict[str, Any], new: dict[str, Any], folder: object) -> None:
    """Compare all that `new` holds, which may be only what `describe_job` gives."""
    changes = []
    for group in ("model", "sampler", "init", "run"):
        before, now = (_wherever(record["config"][group]) for record in (old, new))
        # A key that only one side has is from another release, or from Python against Hydra.
        for key in [key for key in before if key in now]:
            if before[key] != now[key] and f"{group}.{key}" not in FREE_KEYS:
                changes.append(f"{group}.{key} is {before[key]} there and {now[key]} here")
    for key in ("shape", "lattice", "observables", "moves"):
        if key in new and old.get(key) != new[key]:
            changes.append(f"{key} is {old.get(key)} there and {new[key]} here")
    for key in ("moves", "observables"):
        before, now = (_wherever(record["config"].get(key), key) for record in (old, new))
        if before and now is not None and before != now:
            changes.append(f"the arguments of the {key} differ")
    if not changes and "fingerprints" in old and "fingerprints" in new:
        same_machine = all(
            old[key] == new[key] for key in ("device", "hardware", "threads", "versions")
        )
        changes += differences(old["fingerprints"], new["fingerprints"], same_machine)
    _refuse(changes, folder)


def _wherever(node: Any, key: str = "") -> Any:
    """A part of a config without the modules of its classes and functions, which may have moved."""
    if isinstance(node, dict):
        by_path = key == "observables"  # each is a path, or has a `_target_`
        return {k: _wherever(v, "_target_" if by_path else k) for k, v in node.items()}
    if isinstance(node, list):
        return list(map(_wherever, node))
    return node.rpartition(".")[2] if key == "_target_" and isinstance(node, str) else node


def note_modules(old: dict[str, Any], new: dict[str, Any]) -> None:
    """Note where the user's code is now, for `resume`."""
    config, now = old["config"], new["config"]
    if not now["model"]["_target_"].startswith("__main__."):
        config["model"]["_target_"] = now["model"]["_target_"]
    config |= {key: now[key] for key in ("moves", "observables") if config.get(key) and key in now}


def require_same_values(
    chains: Chains, observer: Observer, checkpoint: dict[str, Any], folder: object
) -> None:
    """Refuse a resume after an edit that changes a value of the action or of an observable.

    The `chains` start at the checkpoint's matrices.
    """
    saved = chains.in_state(chains.state)
    saved.restore(checkpoint["chains"])
    if action_has_changed(saved, chains):
        _refuse(["the action has changed where the chains are"], folder)
    # The saved values were computed beside the kernels, with another number of threads.
    now = on_chains(observer, checkpoint)
    _refuse(differences(checkpoint.get("observed", {}), now, same_machine=False), folder)


def _refuse(changes: list[str], folder: object) -> None:
    if changes:
        raise InputError(
            f"{folder} holds a different run ({'; '.join(changes[:3])}); "
            "use another folder, or the same settings to resume it"
        )
