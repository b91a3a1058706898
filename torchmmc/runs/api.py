"""`torchmmc.sample`."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from torchmmc import checks
from torchmmc.actions.base import Action
from torchmmc.analysis.warnings import BIASED
from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.runs.job import Job
from torchmmc.runs.loop import run_in_folder, run_in_memory
from torchmmc.runs.run import Run, load
from torchmmc.runs.starts import Init
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.targets.observables import Observables

log = logging.getLogger("torchmmc")


def sample(
    action: Action,
    sampler: str = SamplerSettings.name,
    *,
    init: Init = Job.init,
    folder: str | os.PathLike[str] | None = None,
    observables: Observables | None = None,
    moves: Sequence[Move | EigenvalueMove] = (),
    **settings: Any,
) -> Run:
    """Sample exp(−S).

    Args:
        action: any `Action`, such as a `TraceAction` or a `Mechanics`. It is not changed or moved.
        sampler: hmc_c, hmc, hmc_c_paper, hmc_flip, cluster or eigen.
        init: identity, zero, random or two_cut; a file or run folder; or an array.
        folder: where to stream the run. If it holds this run already, the run is resumed.
            Without a folder nothing is written.
        observables: names, each with a function from `phi` to a real tensor (chains, ...).
        moves: moves of your own, attempted once in every step.
        settings: any `run.*` or `sampler.*` key by its own name, such as `chains`, `warmup`,
            `steps`, `seed`, `device`, `step_size` or `search`.

    Raises:
        InputError: for a setting, action or start that cannot be used.
        StorageError: for a folder that cannot be read or written.
    """
    run_keys = [key.name for key in fields(RunSettings)]
    sampler_keys = [key.name for key in fields(SamplerSettings) if key.name != "name"]
    checks.known_keys("", settings, run_keys + sampler_keys)
    job = Job(
        action,
        SamplerSettings(sampler, **_among(settings, sampler_keys)),
        RunSettings(**_among(settings, run_keys)),
        init,
        tuple(moves),
        dict(observables or {}),
    )
    if folder is None:
        run = run_in_memory(job)
    else:
        run_in_folder(job, checks.typed_path(folder))
        run = load(folder)
    for warning in run.summary["warnings"]:
        if warning != BIASED:  # said at the start
            log.warning(warning)
    return run


def _among(settings: Mapping[str, Any], keys: list[str]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key in keys}
