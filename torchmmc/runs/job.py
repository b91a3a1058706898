"""A job: all that defines a run, checked and made ready for the loop."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from torchmmc.actions.base import Action
from torchmmc.analysis.atlas import Atlas
from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.errors import InputError
from torchmmc.hermitian import check_eigh
from torchmmc.machine import CPU, require_memory
from torchmmc.runs.starts import Init, is_named, make_start
from torchmmc.samplers.recipes import RECIPES
from torchmmc.samplers.sampler import Sampler
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.targets import make_target, target_type
from torchmmc.targets.observables import Observables, Observer
from torchmmc.targets.validation import check_action, forces_agree, usable
from torchmmc.vacua.guide import MOST_FRAMES
from torchmmc.vacua.sampled.search import require_search_memory
from torchmmc.vacua.scouting import Scouting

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
    carried: Sequence[tuple[Action, Atlas]] = ()  # the vacua of nearby points of a diagram
    label: str = ""  # for TensorBoard


def check_job(job: Job, device: torch.device, in_memory: bool) -> None:
    """The checks that need no allocation."""
    name, kind = job.sampler.name, target_type(job.action)
    matrices = RECIPES[name][0].holds_matrices
    if not matrices and not kind.on_eigenvalues:
        raise InputError(
            f"sampler={name} moves only eigenvalues, so it needs a TraceAction or an "
            f"EigenvalueAction, and {type(job.action).__name__} is neither; use sampler=hmc_c"
        )
    for move in job.moves:
        if not isinstance(move, Move | EigenvalueMove):
            raise InputError(f"moves must be torchmmc.Move or EigenvalueMove objects, not {move!r}")
        if isinstance(move, Move) and not matrices:
            raise InputError(f"sampler={name} has no matrices for a Move; use sampler=hmc_c")

    # Bytes for each matrix entry: the state, a trajectory, an eigh and their temporaries.
    # Bytes for each eigenvalue: the places that a hop tries, which dominate at small N.
    n, count, chains = job.action.N, job.action.matrices or 1, job.run.chains
    per_entry = 48 if not matrices else 260 + 60 * count
    scouting = Scouting in RECIPES[name][1] and job.sampler.search and job.run.warmup
    needed = chains * n * (per_entry * count * n + 2000)
    needed += (100 + 48 * MOST_FRAMES) * n**2 if kind.on_eigenvalues else 0
    require_memory(needed, device, "lower model.N or run.chains")
    if scouting and not kind.on_eigenvalues:
        require_search_memory(job.action, device)
    if in_memory:
        rows = job.run.warmup + job.run.steps // job.run.thin
        fix = "give a folder for the draws, or raise thin"
        require_memory(16 * rows * chains * (count * n + 9), CPU, fix)


def make_sampler(
    job: Job, init: Init, generator: torch.Generator, recorded: list[str] | None = None
) -> tuple[Sampler, list[str]]:
    """The sampler at its start, and the names of the user's observables."""
    device = generator.device
    target = make_target(job.action, device)
    start = make_start(init, target, job.run.chains, generator)
    if is_named(init) and (other := usable(target, start)) is not start:
        log.info("S is not finite at init=%s, so the chains start from other matrices", init)
        start = other
    check_action(target, start)
    observer = Observer(target, job.observables, recorded)
    names = observer.check(start)
    if job.sampler.force_precision == "single":
        single = make_target(job.action, device, single_force=True)
        if forces_agree(single, target, start):
            target = single
        else:
            log.info("the action does not run in single precision, so its force stays double")

    if RECIPES[job.sampler.name][0].holds_matrices:
        check_eigh(device, target.N)
        start = start.to(getattr(torch, job.run.dtype))
    sampler = Sampler(target, start, job.sampler, job.moves, job.run.warmup, observer, job.carried)
    for key in sampler.ignored_keys:
        log.warning("sampler.%s does not apply to sampler=%s", key, job.sampler.name)
    if job.sampler.name == "hmc_c" and target.on_eigenvalues:
        log.info("S sees only the eigenvalues: sampler=eigen gives the same results much faster")
    plain = len(target.shape) == 2 and target.traceless is None and not target.on_eigenvalues
    if plain and target.invariant:
        log.log(
            logging.WARNING if job.run.progress else logging.INFO,
            "this action is U(N)-invariant: as a torchmmc.EigenvalueAction or TraceAction it "
            "would get sampler=eigen and a far quicker search",
        )
    return sampler, names
