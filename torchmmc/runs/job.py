"""A job: all that defines a run, checked and made ready for the loop."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch

from torchmmc import checks
from torchmmc.actions.base import Action
from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.hermitian import check_eigh
from torchmmc.machine import CPU, require_memory
from torchmmc.moves.recipes import STEERED, recipe
from torchmmc.moves.sampler import Sampler
from torchmmc.randomness import step_seed
from torchmmc.runs.starts import Init, is_named, make_start, saved_start
from torchmmc.settings import (
    LEAST_STEPS,
    PRECISION_KEYS,
    USUAL_CHAINS,
    RunSettings,
    SamplerSettings,
)
from torchmmc.spaces.base import SCALARS, Space
from torchmmc.targets import make_target
from torchmmc.targets.observables import Observables, Observer
from torchmmc.targets.sizes import require_workable_size
from torchmmc.targets.target import Target
from torchmmc.targets.validation import check_action, usable, use_single_force
from torchmmc.vacua.methods import findings_type
from torchmmc.vacua.search import Request, Search, Start
from torchmmc.vacua.vacua import Vacua

log = logging.getLogger("torchmmc")

# Numbers for `reseed`: of the start, of the search and the first tuning, and of the first step.
START_NUMBERS, BEGIN_NUMBERS, FIRST_STEP_NUMBERS = range(3)
_BYTES_PER_EIGENVALUE = 2000  # for the places that a hop tries, which dominate at small N
_MOST_STARTS = 4  # of the run's own, that the search tries


@dataclass
class Job:
    """An action with all settings of its run.

    `config` holds the parts of a command line's config that rebuild the objects here.
    """

    action: Action
    sampler: SamplerSettings
    run: RunSettings
    init: Init = "identity"
    moves: Sequence[Move | EigenvalueMove] = ()
    observables: Observables = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    # For a point of a diagram, the vacua of the points beside it.
    carried: Sequence[tuple[Action, Vacua]] | None = None
    label: str = ""  # for TensorBoard

    def searches(self) -> bool:
        """Whether a search chooses where the chains start."""
        return self.sampler.name in STEERED and self.sampler.search and self.run.warmup != 0

    @property
    def chains(self) -> int:
        return self.run.chains or USUAL_CHAINS

    def may_thin_spectra(self, target: Target) -> bool:
        """Whether its vacua are told apart, and it is read, without all its eigenvalues."""
        search = findings_type(target)
        return self.searches() and self.carried is None and bool(search and search.has_scouts)

    def target_of_chains(self) -> Target:
        """The chains' target on the CPU. It refuses a sampler that does not serve."""
        target = make_target(self.action, CPU)
        return recipe(self.sampler.name, target, self.moves).target_of_chains(target)


def check_job(job: Job, device: torch.device, in_memory: bool) -> None:
    """Refuse a job that does not fit into memory, before anything is allocated."""
    target, chains = job.target_of_chains(), job.chains
    space, search = target.space, findings_type(target)
    fix = f"lower {space.size_keys} or run.chains"
    require_memory(chains * (space.bytes_each + _BYTES_PER_EIGENVALUE * space.N), device, fix)
    if search and (job.searches() or search.describes_any_run):
        search.require_memory(target, device)
    if in_memory:
        draws = job.run.first_warmup + (job.run.steps or LEAST_STEPS) // job.run.thin
        require_room(job, space, draws)


def require_room(job: Job, space: Space, draws: int) -> None:
    """Refuse so many further draws of each chain, unless they fit in memory."""
    fix = "give a folder for the draws, or raise thin"
    spectra = space.count * space.N / (job.run.thin_spectra or 1)
    require_memory(16 * job.chains * draws * (spectra + 9), CPU, fix)


def kept_bytes(job: Job, space: Space, draws: int) -> int:
    """The size of the matrices that are kept among so many draws of each chain."""
    every = job.run.keep_matrices
    return 8 * job.chains * space.kept_size * -(-max(draws, 0) // every) if every else 0


def make_sampler(
    job: Job,
    generator: torch.Generator,
    checkpoint: dict[str, Any] | None = None,
    old: dict[str, Any] | None = None,
) -> tuple[Sampler, Observer, list[str]]:
    """The sampler at its start, the observer, and the names of the user's observables.

    `old` is the record of the run that is being resumed, and the start may be its `checkpoint`.
    """
    device = generator.device
    target = make_target(job.action, device)
    init, chains = job.init, job.chains
    if checkpoint:
        start = saved_start(checkpoint, target, chains)
    else:
        start = make_start(init, target, chains, generator)
    if not checkpoint and is_named(init) and (other := usable(target, start)) is not start:
        log.info("init=%s is on a wall or beyond it, so the chains start from other matrices", init)
        start = other
    check_action(target, start)
    if not old:
        search = findings_type(target)
        require_workable_size(target, job.searches() and bool(search and search.has_scouts))
    observer = Observer(target, job.observables, old["observables"] if old else None)
    names = observer.check(start)
    for aims in PRECISION_KEYS:
        known = [*SCALARS, *target.space.own_observables, *names]
        checks.known_keys(f"run.{aims}.", getattr(job.run, aims) or (), known)
    if job.sampler.force_precision == "single":
        use_single_force(target, start)
    target.masses.saved_kind = old.get("mass") if old else None

    if recipe(job.sampler.name, target).target_of_chains(target).space.decompositions:
        check_eigh(device, target.N)
        start = start.to(getattr(torch, job.run.dtype))
    numbers = step_seed(job.run.seed or 0, job.run.stream or 0, START_NUMBERS, 1)[0] >> 1
    sampler = Sampler(target, start, job.sampler, job.moves, job.run.first_warmup, numbers)
    # A sampler without a search already does as `search=false` asks.
    used = {"name", "search", *sampler.keys, *["search_steps"] * (job.sampler.name in STEERED)}
    for key in fields(job.sampler):
        if key.name not in used and getattr(job.sampler, key.name) != key.default:
            log.warning("sampler.%s does not apply to sampler=%s", key.name, job.sampler.name)
    for level, advice in sampler.recipe.advice(target):
        log.log(level if job.run.progress else logging.INFO, advice)
    return sampler, observer, names


def make_search(job: Job, sampler: Sampler) -> Search | None:
    """The job's search, if it has one.

    Some searches are made for every sampler, so that the summary can say where chains sit.
    """
    kind = findings_type(sampler.target)
    if not (kind and (job.searches() or kind.describes_any_run)):
        return None
    starts = sampler.chains.points().double().unique(dim=0)[:_MOST_STARTS]
    rough = job.carried is not None
    request = Request(
        *(job.sampler.search_budget(rough) if job.searches() else (0, 0)),
        starts=[Start(x, "init") for x in starts],
        carried=job.carried or (),
        accelerated=job.sampler.fourier_acceleration,
        rough=rough,
    )
    return Search(kind(sampler.target, request))
