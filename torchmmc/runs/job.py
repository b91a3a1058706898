"""A job: all that defines a run, checked and made ready for the loop."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch

from torchmmc.actions.base import Action
from torchmmc.actions.mechanics import sizes_of, time_sites
from torchmmc.chains.chains import Chains
from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.errors import InputError
from torchmmc.hermitian import check_eigh
from torchmmc.machine import CPU, require_memory
from torchmmc.moves.recipes import STEERED, recipe
from torchmmc.moves.sampler import Sampler
from torchmmc.runs.starts import Init, is_named, make_start, saved_start
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.targets import make_target, target_type
from torchmmc.targets.observables import Observables, Observer
from torchmmc.targets.sizes import require_workable_size
from torchmmc.targets.target import Target
from torchmmc.targets.validation import check_action, usable, with_single_force
from torchmmc.vacua.by_sampling import require_search_memory, search_type
from torchmmc.vacua.minima.search import MinimaSearch
from torchmmc.vacua.placement import MOST_FRAMES
from torchmmc.vacua.search import Search
from torchmmc.vacua.vacua import Vacua

log = logging.getLogger("torchmmc")

_MOST_STARTS = 4  # of the run's own, that the search tries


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
    # For a point of a diagram, the vacua of the points beside it.
    carried: Sequence[tuple[Action, Vacua]] | None = None
    label: str = ""  # for TensorBoard

    def searches(self) -> bool:
        """Whether a search chooses where the chains start."""
        return self.sampler.name in STEERED and self.sampler.search and self.run.warmup > 0

    def holds_matrices(self) -> bool:
        return recipe(self.sampler.name, target_type(self.action))[0].holds_matrices

    def learns_mass(self, target: Target) -> bool:
        by_hand = self.sampler.step_size and not (target.has_laplacian or self.searches())
        return self.sampler.fourier_acceleration and not by_hand


def check_job(job: Job, device: torch.device, in_memory: bool) -> None:
    """The checks that need no allocation."""
    name, kind = job.sampler.name, target_type(job.action)
    matrices = job.holds_matrices()
    if not matrices and not kind.on_eigenvalues:
        raise InputError(
            f"sampler={name} moves only eigenvalues, so it needs a TraceAction or an "
            f"EigenvalueAction, and {type(job.action).__name__} is neither; use sampler=hmc_c"
        )
    for move in job.moves:
        if not isinstance(move, Move | EigenvalueMove):
            raise InputError(f"moves must be torchmmc.Move or EigenvalueMove objects, not {move!r}")
        if isinstance(move, EigenvalueMove) and kind.has_time and not job.action.gauged:
            raise InputError(
                "an EigenvalueMove moves a Mechanics' angles, and this one is ungauged"
            )
        if isinstance(move, Move) and not matrices:
            raise InputError(f"sampler={name} has no matrices for a Move; use sampler=hmc_c")

    # Bytes for each matrix entry: the state, a trajectory, an eigh and their temporaries.
    # Bytes for each eigenvalue: the places that a hop tries, which dominate at small N.
    n, count, chains = job.action.N, job.action.matrices or 1, job.run.chains
    per_entry = 48 if not matrices else 260 + 60 * count
    needed = chains * n * (per_entry * count * n + 2000)
    needed += (100 + 72 * MOST_FRAMES) * n**2 if kind.on_eigenvalues else 0
    needed += 200 * chains * (time_sites(job.action) - 1) * count * n**2
    require_memory(needed, device, f"lower {sizes_of(job.action)} or run.chains")
    if job.searches() and not kind.on_eigenvalues:
        require_search_memory(job.action, device)
    if in_memory:
        rows = job.run.warmup + job.run.steps // job.run.thin
        fix = "give a folder for the draws, or raise thin"
        require_memory(16 * rows * chains * (count * n + 9), CPU, fix)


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
    init, chains = job.init, job.run.chains
    if checkpoint:
        start = saved_start(checkpoint, target, chains)
    else:
        start = make_start(init, target, chains, generator)
    if not checkpoint and is_named(init) and (other := usable(target, start)) is not start:
        log.info("init=%s is on a wall or beyond it, so the chains start from other matrices", init)
        start = other
    check_action(target, start)
    if not old:
        require_workable_size(target, scouted=job.searches() and not target.on_eigenvalues)
    observer = Observer(target, job.observables, old["observables"] if old else None)
    names = observer.check(start)
    if job.sampler.force_precision == "single":
        target = with_single_force(target, start)
    target.saved_mass = old.get("mass") if old else None

    if job.holds_matrices():
        check_eigh(device, target.N)
        start = start.to(getattr(torch, job.run.dtype))
    sampler = Sampler(target, start, job.sampler, job.moves, job.run.warmup)
    # A sampler without a search already does as `search=false` asks.
    used = {"name", "search", *sampler.keys, *["search_steps"] * (job.sampler.name in STEERED)}
    for key in fields(job.sampler):
        if key.name not in used and getattr(job.sampler, key.name) != key.default:
            log.warning("sampler.%s does not apply to sampler=%s", key.name, job.sampler.name)
    if job.sampler.name == "hmc_c" and target.on_eigenvalues:
        log.info("S sees only the eigenvalues: sampler=eigen gives the same results much faster")
    plain = len(target.shape) == 2 and target.traceless is None and not target.on_eigenvalues
    if plain and target.invariant:
        log.log(
            logging.WARNING if job.run.progress else logging.INFO,
            "this action is U(N)-invariant: as a torchmmc.EigenvalueAction or TraceAction it "
            "would get sampler=eigen and a far quicker search",
        )
    return sampler, observer, names


def make_search(job: Job, chains: Chains) -> Search | None:
    """Minima are sought for every sampler, so that the summary can say where the chains sit."""
    if chains.target.on_eigenvalues:
        nearby = [vacua for _, vacua in job.carried or ()]
        return MinimaSearch(chains.target, job.sampler.search_steps * job.searches(), nearby)
    if not job.searches():
        return None
    starts = [("init", x) for x in chains.position().double().unique(dim=0)[:_MOST_STARTS]]
    budget, accelerated = job.sampler.search_steps, job.sampler.fourier_acceleration
    carried, rough = job.carried or (), job.carried is not None
    kind = search_type(chains.target)
    return kind(chains.target, starts, budget, carried, accelerated, rough=rough)
