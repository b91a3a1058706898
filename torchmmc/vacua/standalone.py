"""A whole search at one point, outside any run."""

import logging
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from torchmmc.actions.base import Action
from torchmmc.errors import InputError
from torchmmc.machine import CPU
from torchmmc.progress import SearchProgress, Stage
from torchmmc.randomness import reseed
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.targets import make_target
from torchmmc.targets.costs import Work
from torchmmc.targets.devices import Result, on_device
from torchmmc.targets.factorisations import safely_threaded
from torchmmc.targets.sizes import require_workable_size
from torchmmc.targets.validation import check_action, usable, use_single_force
from torchmmc.threads import sharing_out
from torchmmc.vacua.methods import findings_type
from torchmmc.vacua.search import Findings, Request, Search, Start
from torchmmc.vacua.sign_sampling import sampled_signs
from torchmmc.vacua.signs import Signs
from torchmmc.vacua.vacua import Vacua

log = logging.getLogger("torchmmc")

_USUAL_BATCH = 16  # chains, of scouts or of a weighing


def method_for(action: Action) -> type[Findings]:
    if not (kind := findings_type(make_target(action, CPU))):
        raise InputError(f"there is no search for the vacua of {type(action).__name__}")
    return kind


@dataclass(frozen=True)
class SearchOptions:
    """Where and how a search runs. See `Request` for `precise` and `absolute`."""

    seed: int = 0
    budget: tuple[int, int] = SamplerSettings().search_budget()
    device: torch.device = CPU
    progress: bool = False
    precise: bool = True
    absolute: bool = False
    wanted_device: str = "cpu"

    @classmethod
    def checked(
        cls, seed: int | None, search_steps: int | None, device: str, progress: bool
    ) -> Self:
        run = RunSettings(seed=seed, device=device, progress=progress)
        budget = SamplerSettings(search_steps=search_steps).search_budget()
        seed = secrets.randbits(48) if run.seed is None else run.seed
        return cls(seed, budget, progress=run.progress, wanted_device=run.device)

    def placed(self, action: Action, work: Callable[[Self], Result]) -> Result:
        """The result of `work`, given these options with the device that suits the action."""
        target = make_target(action, CPU)

        def on(device: torch.device) -> Result:
            return work(replace(self, device=device))

        size = Work(dict.fromkeys(("cpu", "cuda"), _USUAL_BATCH), self.budget[0])
        return on_device(self.wanted_device, target.reduced or target, lambda _: size, on)

    def coarse(self) -> Self:
        return replace(self, precise=False)


def vacua_of(
    action: Action, options: SearchOptions, starts: Sequence[Start] = (), **more: Any
) -> Vacua:
    """Search an action to the end. `more` are further fields of the `Request`."""
    kind = method_for(action)
    device = options.device if kind.has_scouts else CPU
    with Stage("preparing the search", options.progress):
        kind.require_memory(target := make_target(action, device), device)
        with safely_threaded(action, device):
            space = target.space
            start = usable(target, space.physical(space.identity.expand(1, *space.shape) + 0j))
            check_action(target, start)
            require_workable_size(target, kind.has_scouts)
            use_single_force(target, start)
            given = [*starts, Start(space.pack(start)[0])]
            request = Request(
                *options.budget, given, precise=options.precise, absolute=options.absolute, **more
            )
            with sharing_out(kind.has_scouts and target.followed.compiled is not None):
                return _finish(Search(kind(target, request)), options)


def signs_of(action: Action, vacua: Vacua, options: SearchOptions) -> Signs | None:
    """The mean phase in each vacuum; None if the weight has no phase."""
    if not (target := make_target(action, options.device)).has_a_phase:
        return None
    reseed(generator := torch.Generator(options.device), options.seed, 1, 0)
    with Stage("sampling the phase", options.progress), safely_threaded(action, options.device):
        return sampled_signs(target, vacua, generator)


def _finish(search: Search, options: SearchOptions) -> Vacua:
    generator, found = torch.Generator(search.found.target.device), search.found
    with SearchProgress(0, found.most_steps, options.progress) as progress:
        while not search.finished:
            task = search.step(reseed(generator, options.seed, 0, search.steps), generator)
            progress.update(search.steps, task)
    if not (vacua := found.result()):
        lack = (
            "no scout came to rest in a vacuum"
            if found.has_scouts
            else "the free energy has no minimum"
        )
        raise InputError(f"{lack}; is the action bounded below?")
    for warning in vacua.warnings() if options.precise else ():
        log.warning(warning)
    if options.precise and vacua.search.unaudited:
        log.warning(vacua.search.audit_text())
    return vacua
