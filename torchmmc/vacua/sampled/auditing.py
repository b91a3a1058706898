"""The audits of a search by sampling: when one is due, and what becomes of its particles."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.targets.target import Target
from torchmmc.vacua.audit import audit
from torchmmc.vacua.audit.narrow_wells import descend
from torchmmc.vacua.audit.seeds import in_valleys, sunk
from torchmmc.vacua.audit.space import Space
from torchmmc.vacua.features import Features
from torchmmc.vacua.sampled.candidate import columns
from torchmmc.vacua.sampled.found import Found
from torchmmc.vacua.vacua import RARE, UNKNOWN, total

_ENDS, _MOST_STRAYS, _KNOWN_ENDS = 128, 24, 8
_STEPS = 200  # about what an audit and its scouts take
_TAIL = 0.25
_SELDOM = 0.01  # a share of the descents
_SHALLOW = 3.0  # standard deviations of S
_RELIABLE, _LOW = 0.5, -4.0  # an error of the audit, and an excess that even a good one may have


def go_on(
    found: Found,
    features: Features,
    matters: NDArray[np.bool_],
    budget: int,
    spent: bool,
    generator: torch.Generator,
) -> None:
    """Once all is weighed that the last audit led to, give it its verdict and begin the next.

    Annealing is repeated until it finds nothing new, and then quick descents are.
    """
    if found.judged == found.audits:
        if not found.audits and "audit_needs" not in found.record:
            _begin(found, features.target, budget, spent, generator)
        return
    found.judged = found.audits
    more = bool((matters & (columns(found.vacua, "audits")[0] == found.audits)).any())
    if found.descents:
        found.record |= {"audit": audit.FOUND_MORE} if more else {}
        found.record |= {"narrow_wells": True} if more and found.rarest < _SELDOM else {}
        if more and found.descents < audit.MOST_AUDITS:
            _descend(found, features, matters, generator)
        return
    found.record |= audit.verdict(found.record, found.audited is not None, more)
    if (more or excess(found, features) > 0) and found.audits < audit.MOST_AUDITS:
        _begin(found, features.target, budget, spent, generator)
    else:
        _descend(found, features, matters, generator)


def _begin(
    found: Found, target: Target, budget: int, spent: bool, generator: torch.Generator
) -> None:
    points = _ranked_draws(found)
    begun = audit.begin(Space.of_matrices(target, found.well), points, budget, generator)
    if spent or isinstance(begun, int):
        found.record["audit_needs"] = max(begun if isinstance(begun, int) else 0, budget + _STEPS)
    else:
        found.annealing, found.audits = begun, found.audits + 1


def _ranked_draws(found: Found) -> Tensor:
    """One of each vacuum, the heaviest first."""
    ranked = sorted(found.vacua, key=lambda v: np.nan_to_num(-v.log_z, nan=np.inf))
    return torch.stack([vacuum.draws[0] for vacuum in ranked])


def _descend(
    found: Found, features: Features, matters: NDArray[np.bool_], generator: torch.Generator
) -> None:
    """Ends that are deep, and in no known vacuum, wait for scouts."""
    space = Space.of_matrices(features.target, found.well)
    found.descents += 1
    ends = descend(space, _ranked_draws(found), generator)
    if not len(ends.places):
        return
    centres, scales = columns(found.vacua, "centre", "scale")
    new = ends.energies < (centres + _SHALLOW * scales)[matters, 0].max() - RARE
    if not ends.landed:
        new &= torch.as_tensor(
            found.regions(features).of(ends.places) == UNKNOWN, device=new.device
        )
    if new.any():
        found.waiting += off_valleys(found, features.target, ends.places[new])
        found.rarest = float(ends.shares[new].min())
    found.audits += bool(found.waiting)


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
    if len(seeds := annealing.seeds[space.energy(annealing.seeds).isfinite()]):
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
    space = Space.of_matrices(target, found.well)
    return list(starts[~in_valleys(space, starts, _ranked_draws(found))])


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
