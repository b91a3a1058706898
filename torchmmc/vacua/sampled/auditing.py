"""The audits of a search by sampling: when one is due, and what becomes of its particles."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.targets.general import Target
from torchmmc.vacua.audit import audit
from torchmmc.vacua.audit.seeds import in_narrow_wells, in_valleys, sunk
from torchmmc.vacua.audit.space import Space
from torchmmc.vacua.features import Features
from torchmmc.vacua.sampled.candidate import columns
from torchmmc.vacua.sampled.found import Found
from torchmmc.vacua.vacua import UNKNOWN, total

_ENDS, _MOST_STRAYS, _KNOWN_ENDS = 128, 24, 8
_STEPS = 200  # about what an audit and its scouts take
_TAIL = 0.25
_RELIABLE, _LOW = 0.5, -4.0  # an error of the audit, and an excess that even a good one may have


def is_due(found: Found, features: Features, matters: NDArray[np.bool_]) -> bool:
    """Once all is weighed that the last one led to. That gives it its verdict."""
    if found.judged == found.audits:
        return not found.audits and "audit_needs" not in found.record
    found.judged = found.audits
    more = bool((matters & (columns(found.vacua, "audits")[0] == found.audits)).any())
    found.record |= audit.verdict(found.record, found.audited is not None, more)
    return (more or excess(found, features) > 0) and found.audits < audit.MOST_AUDITS


def begin(
    found: Found, target: Target, budget: int, spent: bool, generator: torch.Generator
) -> None:
    ranked = sorted(found.vacua, key=lambda v: np.nan_to_num(-v.log_z, nan=np.inf))
    points = torch.stack([vacuum.draws[0] for vacuum in ranked])
    begun = audit.begin(Space.of_matrices(target, found.well), points, budget, generator)
    if spent or isinstance(begun, int):
        found.record["audit_needs"] = max(begun if isinstance(begun, int) else 0, budget + _STEPS)
    else:
        found.annealing, found.audits = begun, found.audits + 1


def advance(found: Found, features: Features, generator: torch.Generator) -> None:
    """At its end, the seeds and the particles that are in no known vacuum wait for scouts."""
    space, annealing = Space.of_matrices(features.target, found.well), found.annealing
    assert annealing
    if not audit.advance(annealing, space, generator):
        return
    ends = annealing.position[:: max(len(annealing.position) // _ENDS, 1)]
    unknown = torch.as_tensor(found.regions(features).of(ends) == UNKNOWN, device=ends.device)
    starts = [
        part[:: len(part) // most + 1]
        for part, most in ((ends[unknown], _MOST_STRAYS), (ends[~unknown], _KNOWN_ENDS))
    ]
    known = torch.stack([vacuum.draws[0] for vacuum in found.vacua])
    narrow = in_narrow_wells(space, known, len(annealing.position) // 8, generator)
    seeds = torch.cat([annealing.seeds, narrow])
    if len(seeds := seeds[space.energy(seeds).isfinite()]):
        starts.append(sunk(space, seeds))
    # Where many have ended in valleys, log Z must show that those are mere tails.
    crowded, stacked = bool(unknown.double().mean() > _TAIL), torch.cat(starts)
    kept = list(stacked)
    if not (crowded and found.needs_total):
        kept = off_valleys(found, features.target, stacked)
    found.needs_total |= crowded and len(kept) < len(stacked)
    found.waiting += kept
    found.audited = list(annealing.estimate()) if annealing.beta == 1 else None
    found.annealing, found.ends = None, ends


def off_valleys(found: Found, target: Target, starts: Tensor) -> list[Tensor]:
    known = torch.stack([vacuum.draws[0] for vacuum in found.vacua])
    return list(starts[~in_valleys(Space.of_matrices(target, found.well), starts, known)])


def excess(found: Found, features: Features) -> float:
    """The last audit's log Z less that of the known vacua, where they disagree.

    An audit may lose vacua. So a low value counts only against those that its particles ended in.
    """
    log_z, errors = columns(found.vacua, "log_z", "error")
    if not found.audited or found.ends is None or np.isnan(log_z).any():
        return 0.0
    audited = found.audited[0], found.audited[1]
    if (high := audit.excess(audited, total(log_z, errors))) >= 0:
        return high
    reached = np.isin(np.arange(len(log_z)), found.regions(features).of(found.ends))
    if not reached.any() or audited[1] > _RELIABLE:
        return 0.0
    low = audit.excess(audited, total(log_z[reached], errors[reached]))
    return low if low < _LOW else 0.0
