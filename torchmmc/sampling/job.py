"""A job: all that defines a run, checked and made ready for the loop."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from torchmmc.actions.base import Action
from torchmmc.errors import InputError
from torchmmc.machine import CPU, require_memory
from torchmmc.moves.base import EigenvalueMove, Move
from torchmmc.sampling.measure import Observables, check_observables
from torchmmc.sampling.recipes import RECIPES
from torchmmc.sampling.sampler import Sampler
from torchmmc.sampling.starts import Init, make_start
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.targets import make_target, target_type
from torchmmc.targets.scalar_field import ScalarFieldTarget
from torchmmc.targets.traces import TraceTarget
from torchmmc.targets.validation import check_action, forces_agree
from torchmmc.warmup.guide import MOST_FRAMES

log = logging.getLogger("torchmmc")


@dataclass
class Job:
    """`config` holds the parts of a command line's config that rebuild the objects here."""

    action: Action
    sampler: SamplerSettings
    run: RunSettings
    init: Init = "identity"
    moves: Sequence[Move | EigenvalueMove] = ()
    observables: Observables = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)


def check_job(job: Job, device: torch.device, in_memory: bool) -> None:
    """The checks that need no allocation."""
    name, recipe, kind = job.sampler.name, RECIPES[job.sampler.name], target_type(job.action)
    if not recipe.matrices and kind is not TraceTarget:
        raise InputError(
            f"sampler={name} moves only eigenvalues, so it needs a TraceAction, and "
            f"{type(job.action).__name__} is not one; use sampler=hmc_c"
        )
    for move in job.moves:
        if not isinstance(move, Move | EigenvalueMove):
            raise InputError(f"moves must be torchmmc.Move or EigenvalueMove objects, not {move!r}")
        if isinstance(move, Move) and not recipe.matrices:
            raise InputError(f"sampler={name} has no matrices for a Move; use sampler=hmc_c")

    # Bytes for each matrix entry: the state, a trajectory, an eigh and their temporaries.
    # Bytes for each eigenvalue: the places that a hop tries, which dominate at small N.
    n, count, chains = job.action.N, job.action.matrices or 1, job.run.chains
    per_entry = 48 if not recipe.matrices else 260 + 60 * count
    needed = chains * n * (per_entry * count * n + 2000)
    needed += (100 + 48 * MOST_FRAMES) * n**2 if kind is TraceTarget else 0
    require_memory(needed, device, "lower model.N or run.chains")
    if kind is ScalarFieldTarget and job.sampler.fourier_acceleration:
        fix = "lower model.N or set sampler.fourier_acceleration=false"
        require_memory(needed + 48 * n**3, device, fix)
    if in_memory:
        rows = job.run.warmup + job.run.steps // job.run.thin
        fix = "give a folder for the draws, or raise thin"
        require_memory(16 * rows * chains * (count * n + 9), CPU, fix)


def make_sampler(job: Job, init: Init, generator: torch.Generator) -> tuple[Sampler, list[str]]:
    """The sampler at its start, and the names of the user's observables."""
    device = generator.device
    target = make_target(job.action, device)
    start = make_start(init, target, job.run.chains, generator)
    check_action(target, start)
    names = check_observables(target, start, job.observables)
    if job.sampler.force_precision == "single":
        single = make_target(job.action, device, single_force=True)
        if forces_agree(single, target, start):
            target = single
        else:
            log.info("the action does not run in single precision, so its force stays double")

    recipe = RECIPES[job.sampler.name]
    for key in recipe.ignored_keys(job.sampler):
        log.warning("sampler.%s does not apply to sampler=%s", key, job.sampler.name)
    if job.sampler.name == "hmc_c" and isinstance(target, TraceTarget):
        log.info("this is a trace action: sampler=eigen gives the same results much faster")
    if recipe.matrices:
        start = start.to(getattr(torch, job.run.dtype))
    return Sampler(target, start, job.sampler, job.moves), names
