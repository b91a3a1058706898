"""A whole search at one point, outside any run."""

import logging
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.errors import InputError
from torchmmc.hermitian import pack
from torchmmc.machine import CPU, require_memory
from torchmmc.progress import SearchProgress, Stage
from torchmmc.randomness import reseed
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.targets import make_target, target_type
from torchmmc.targets.devices import Result, on_device
from torchmmc.targets.factorisations import safely_threaded
from torchmmc.targets.sizes import require_workable_size
from torchmmc.targets.validation import check_action, usable, with_single_force
from torchmmc.threads import sharing_out
from torchmmc.vacua.by_sampling import require_search_memory, search_type
from torchmmc.vacua.minima.search import MinimaSearch
from torchmmc.vacua.search import Search
from torchmmc.vacua.vacua import Vacua, audit_text

log = logging.getLogger("torchmmc")

_USUAL_BATCH = 16  # chains, of scouts or of a weighing


@dataclass(frozen=True)
class SearchOptions:
    """The defaults suit a search by minima. See `SampledSearch` for `precise` and `absolute`."""

    seed: int = 0
    budget: int = SamplerSettings.search_steps
    device: torch.device = CPU
    progress: bool = False
    precise: bool = True
    absolute: bool = False
    wanted_device: str = "cpu"

    @classmethod
    def checked(cls, seed: int | None, search_steps: int, device: str, progress: bool) -> Self:
        run = RunSettings(seed=seed, device=device, progress=progress)
        budget = SamplerSettings(search_steps=search_steps).search_steps
        seed = secrets.randbits(48) if run.seed is None else run.seed
        return cls(seed, budget, progress=run.progress, wanted_device=run.device)

    def placed(self, action: Action, work: Callable[[Self], Result]) -> Result:
        """The result of `work`, given these options with the device that suits the action."""
        matrices = not target_type(action).on_eigenvalues

        def on(device: torch.device) -> Result:
            return work(replace(self, device=device))

        return on_device(self.wanted_device, action, _USUAL_BATCH, matrices, on)

    def coarse(self) -> Self:
        return replace(self, precise=False)


def vacua_of(
    action: Action, options: SearchOptions, starts: Sequence[tuple[str, Tensor]] = ()
) -> Vacua:
    """`starts` are named and packed, for an action that must be sampled."""
    with Stage("preparing the search", options.progress):
        if target_type(action).on_eigenvalues:
            return minima_of(action, options)
        require_search_memory(action, options.device)
        with safely_threaded(action, options.device):
            return _sampled(action, options, starts)


def minima_of(
    action: Action, options: SearchOptions, carried: Sequence[Vacua] = (), between: bool = False
) -> Vacua:
    """For an action of the eigenvalues. See `MinimaSearch` for the last two."""
    require_memory(200 * action.N**2, CPU, "lower model.N")
    with safely_threaded(action, CPU):
        target = make_target(action, CPU)
        check_action(target, usable(target, target.probes()))
        require_workable_size(target, scouted=False)
        search = MinimaSearch(target, options.budget, carried, between)
        return _finish(search, options, "the free energy has no minimum")


def _sampled(action: Action, options: SearchOptions, starts: Sequence[tuple[str, Tensor]]) -> Vacua:
    target = make_target(action, options.device)
    identity = target.identity.expand(1, *target.shape).to(torch.complex128)
    check_action(target, start := usable(target, target.physical(identity)))
    require_workable_size(target, scouted=True)
    target, given = with_single_force(target, start), [*starts, ("", pack(start[0]))]
    search = search_type(target)(
        target, given, options.budget, precise=options.precise, absolute=options.absolute
    )
    with sharing_out(target.compiled is not None):
        return _finish(search, options, "no scout came to rest in a vacuum")


def _finish(search: Search, options: SearchOptions, failure: str) -> Vacua:
    generator = torch.Generator(options.device)
    with SearchProgress(0, search.budget, options.progress) as progress:
        while not search.finished:
            task = search.step(reseed(generator, options.seed, 0, search.steps), generator)
            progress.update(search.steps, task)
    if not (vacua := search.result()):
        raise InputError(f"{failure}; is the action bounded below?")
    for warning in vacua.warnings() if options.precise else ():
        log.warning(warning)
    if options.precise and "audit_needs" in vacua.search:
        log.warning(audit_text(vacua.search))
    return vacua
