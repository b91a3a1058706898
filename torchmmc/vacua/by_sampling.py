"""Which search serves a target that must be sampled, and the memory that it needs."""

import torch

from torchmmc.actions.base import Action
from torchmmc.actions.mechanics import sizes_of, time_sites
from torchmmc.machine import require_memory
from torchmmc.targets.target import Target
from torchmmc.vacua.mechanics.search import MechanicsSearch
from torchmmc.vacua.sampled.search import SampledSearch
from torchmmc.vacua.sampled.starts import MOST_STARTS


def search_type(target: Target) -> type[SampledSearch | MechanicsSearch]:
    return MechanicsSearch if target.has_time else SampledSearch


def require_search_memory(action: Action, device: torch.device) -> None:
    count, n, sites = action.matrices or 1, action.N, time_sites(action)
    needed = (MOST_STARTS + 8) * (400 + 60 * count) * count * n**2
    needed += 24 * 200 * (sites - 1) * count * n**2  # scouts, or the nodes of a path
    require_memory(needed, device, f"lower {sizes_of(action)} or set sampler.search=false")
