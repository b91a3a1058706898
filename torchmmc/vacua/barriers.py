"""Whether an action has a bottom, and if not, the barriers that hold its metastable vacua."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchmmc.data import Array
from torchmmc.spaces.well import Well
from torchmmc.targets.target import Target
from torchmmc.vacua.rays import Section, directions, sections

_FALLING, IMPROPER = -0.01, 1.001  # powers of a tail
_LADDER = np.concatenate([np.geomspace(1e-3, 10, 300), np.geomspace(11, 1e6, 100)])
_MOST_POINTS = 16  # that the well is made to hold; each costs a scan of all rays
# The least room between a vacuum and its walls, as shares of its width and of its squared size.
_LEAST_ROOM, _LEAST_GROWTH = 1e-3, 0.01
_BLIND_WALL = 16  # times that squared size, if S falls on a way that no ray takes


class Far(NamedTuple):
    """Whether S `falls` on some ray to infinity, or only leaves one too `flat` to normalise."""

    falls: bool
    flat: bool


def far_out(target: Target, point: Tensor) -> Far:
    least = min(section.powers.min() for section in sections(target, point))
    return Far(bool(least < _FALLING), bool(_FALLING <= least < IMPROPER))


def find_well(target: Target, points: Sequence[Tensor]) -> Well:
    """The walls that hold the vacua of an action without a bottom.

    The points are minima of A or packed draws, of all its vacua.

    A wall stands where A along the outermost eigenvalue has its last top. Where groups of them
    could still fall between those walls, the wall on the size stands at the top of their way.
    """
    seen = [sections(target, point) for point in points[:_MOST_POINTS]]
    edges = np.max([[section.spectrum[-1] for section in own] for own in seen], 0)
    walls = np.full(len(edges), np.inf)
    for k in np.flatnonzero([section.powers[0] < _FALLING for section in seen[0]]).tolist():
        walls[k] = max(_top(own[k], 0)[0][-1] for own in seen)
        walls[k] = max(walls[k], edges[k] + _LEAST_ROOM * np.ptp(seen[0][k].spectrum))

    ways = directions(target.space.count)
    centre = np.linalg.lstsq(ways, [s.spectrum.mean() for s in seen[0]], rcond=None)[0]
    sizes = [_size(target, point, centre) for point in points[:_MOST_POINTS]]
    widest, size_wall = int(np.argmax(sizes)), np.inf
    for k, section in enumerate(seen[widest]):
        middle = ways[k] @ centre
        for ray in np.flatnonzero(seen[0][k].powers < _FALLING).tolist():
            top, fallen = _top(section, ray)
            if fallen[-1] < walls[k] and -fallen[0] < walls[k ^ 1]:
                growth = np.square(top - middle).sum() - np.square(section.spectrum - middle).sum()
                size_wall = min(
                    size_wall, sizes[widest] + max(growth, _LEAST_GROWTH * sizes[widest])
                )
    if not (closed := np.isfinite(walls)).any() and size_wall == np.inf:
        size_wall = _BLIND_WALL * sizes[widest]
    return Well(ways[closed], edges[closed], walls[closed], centre, sizes[widest], size_wall)


def _top(section: Section, ray: int) -> tuple[Array, Array]:
    """The spectrum at the last top of a ray that falls, and where it is as low as at its start."""
    distances, rays = np.ptp(section.spectrum) * _LADDER, [ray]
    values = np.nan_to_num(section.profile(rays, distances)[0], nan=-1e300, neginf=-1e300)
    top = int(np.append(0, 1 + np.flatnonzero(np.diff(values) > 0))[-1])
    fallen = top + int(np.argmax(values[top:] <= values[0]))
    one, other = section.at(rays, distances[[top, fallen]])[0].numpy()
    return one, other


def _size(target: Target, point: Tensor, centre: Array) -> float:
    x = target.space.physical(point).cpu().numpy()
    return float(
        np.square(x - (centre if x.ndim == 1 else centre[:, None, None] * np.eye(target.N))).sum()
    )
