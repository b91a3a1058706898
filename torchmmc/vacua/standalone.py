"""A whole search at one point, outside any run."""

import contextlib
import itertools
import logging
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.analysis.atlas import Atlas
from torchmmc.analysis.catalogue import Catalogue
from torchmmc.analysis.warnings import search_warnings
from torchmmc.data import Array
from torchmmc.errors import InputError
from torchmmc.hermitian import pack
from torchmmc.machine import CPU, choose_device, require_memory
from torchmmc.randomness import reseed
from torchmmc.settings import RunSettings, SamplerSettings
from torchmmc.targets import make_target
from torchmmc.targets.general import Target
from torchmmc.targets.observables import Observer
from torchmmc.targets.validation import check_action, forces_agree, usable
from torchmmc.threads import sharing_out
from torchmmc.vacua.features import features
from torchmmc.vacua.minima.search import search
from torchmmc.vacua.progress import SearchProgress
from torchmmc.vacua.sampled.result import chart
from torchmmc.vacua.sampled.search import SampledSearch, Vacuum, require_search_memory

log = logging.getLogger("torchmmc")


@dataclass(frozen=True)
class SearchOptions:
    """`precise` is false where only the order of the weights is wanted."""

    seed: int
    budget: int
    device: torch.device
    progress: bool
    precise: bool = True

    @staticmethod
    def checked(
        seed: int | None, search_steps: int, device: str, progress: bool
    ) -> "SearchOptions":
        run = RunSettings(seed=seed, device=device, progress=progress)
        budget = SamplerSettings(search_steps=search_steps).search_steps
        seed = secrets.randbits(48) if run.seed is None else run.seed
        return SearchOptions(seed, budget, choose_device(run.device), run.progress)

    def coarse(self) -> "SearchOptions":
        return replace(self, precise=False)


@dataclass(frozen=True)
class Scouted:
    target: Target
    atlas: Atlas
    vacua: list[Vacuum]  # in the order of the atlas

    def phase_of(self, start: str) -> int | None:
        """The phase that a named start led to."""
        pairs = zip(self.atlas.phases.tolist(), self.atlas.names, strict=True)
        return next((phase for phase, names in pairs if start in names), None)

    def features(self, position: Tensor) -> Array:
        return features(self.target, position).cpu().numpy()


def catalogue_of(action: Action) -> Catalogue:
    """The minima of a trace action."""
    require_memory(200 * action.N**2, CPU, "lower model.N")
    target = make_target(action, CPU)
    assert target.spectral
    check_action(target, usable(target, target.probes()))
    catalogue = search(target.spectral.potential, target.even)
    if catalogue is None:
        raise InputError("the free energy has no minimum; is the action bounded below?")
    return catalogue


def scouted(
    action: Action,
    options: SearchOptions,
    starts: Sequence[tuple[str, Tensor]] = (),
    absolute: bool = False,
) -> Scouted:
    """The vacua of any action."""
    require_search_memory(action, options.device)
    target = make_target(action, options.device)
    identity = target.identity.expand(1, *target.shape).to(torch.complex128)
    check_action(target, start := usable(target, target.physical(identity)))
    single = make_target(action, options.device, single_force=True)
    target = single if forces_agree(single, target, start) else target
    seeds = [*starts, ("", pack(start[0]))]
    expedition = SampledSearch(target, True, seeds, options.budget, absolute)
    expedition.precise = options.precise
    generator = torch.Generator(options.device)
    progress = SearchProgress(0, options.budget, options.progress)
    with contextlib.closing(progress), sharing_out(target.quartic is not None):
        for step in itertools.takewhile(lambda _: not expedition.found.finished, itertools.count()):
            progress.update(expedition.step(reseed(generator, options.seed, 0, step), generator))
    if not expedition.found.vacua:
        raise InputError("no scout came to rest in a vacuum; is the action bounded below?")
    atlas = chart(expedition, Observer(target))
    for warning in search_warnings(atlas) if options.precise else ():
        log.warning(warning)
    return Scouted(target, atlas, expedition.found.vacua)
