"""Whether an action has a bottom, and if not, the barriers that hold its metastable vacua."""

from collections.abc import Sequence

import numpy as np

from torchmmc.data import Array
from torchmmc.spaces.well import Well
from torchmmc.targets.target import Target
from torchmmc.vacua.rays import Section, directions, sections

NO_WELL = "the free energy has no minimum: the action is unbounded below, with no metastable well"

_FALLING, IMPROPER = -0.01, 1.001  # powers of a tail
_LADDER = np.concatenate([np.geomspace(1e-3, 10, 300), np.geomspace(11, 1e6, 100)])
_MOST_POINTS = 16


def far_out(target: Target, point: Array) -> dict[str, bool]:
    """For the record of a search: whether S `falls` on some ray, or only leaves one too `flat`."""
    least = min(section.powers.min() for section in sections(target, point))
    return {"falls": bool(least < _FALLING), "flat": bool(_FALLING <= least < IMPROPER)}


def find_well(target: Target, points: Sequence[Array]) -> Well:
    """For an action that falls. The points are minima of A or packed draws, of all its vacua.

    A wall stands where A along the outermost eigenvalue has its last top. Where groups of them
    could still fall between those walls, the wall on the size stands at the top of their way.
    """
    seen = [sections(target, point) for point in points[:_MOST_POINTS]]
    edges = np.max([[section.spectrum[-1] for section in own] for own in seen], 0)
    walls = np.full(len(edges), np.inf)
    for k in np.flatnonzero([section.powers[0] < _FALLING for section in seen[0]]).tolist():
        walls[k] = max(_top(own[k], 0)[0][-1] for own in seen)
        walls[k] = max(walls[k], edges[k] + 1e-3 * np.ptp(seen[0][k].spectrum))

    ways = directions(target.count)
    centre = np.linalg.lstsq(ways, [s.spectrum.mean() for s in seen[0]], rcond=None)[0]
    sizes = [_size(target, point, centre) for point in points[:_MOST_POINTS]]
    widest, size_wall = int(np.argmax(sizes)), np.inf
    for k, section in enumerate(seen[widest]):
        middle = ways[k] @ centre
        for ray in np.flatnonzero(seen[0][k].powers < _FALLING).tolist():
            top, fallen = _top(section, ray)
            if fallen[-1] < walls[k] and -fallen[0] < walls[k ^ 1]:
                growth = np.square(top - middle).sum() - np.square(section.spectrum - middle).sum()
                size_wall = min(size_wall, sizes[widest] + max(growth, 0.01 * sizes[widest]))
    if not (closed := np.isfinite(walls)).any() and size_wall == np.inf:
        size_wall = 16 * sizes[widest]  # it falls on a way that no ray takes
    return Well(ways[closed], edges[closed], walls[closed], centre, sizes[widest], size_wall)


def _top(section: Section, ray: int) -> tuple[Array, Array]:
    """The spectrum at the last top of a ray that falls, and where it is as low as at its start."""
    distances, rays = np.ptp(section.spectrum) * _LADDER, [ray]
    values = np.nan_to_num(section.profile(rays, distances)[0], nan=-1e300, neginf=-1e300)
    top = int(np.append(0, 1 + np.flatnonzero(np.diff(values) > 0))[-1])
    fallen = top + int(np.argmax(values[top:] <= values[0]))
    one, other = section.at(rays, distances[[top, fallen]])[0].numpy()
    return one, other


def _size(target: Target, point: Array, centre: Array) -> float:
    if point.ndim == 1:
        return float(np.square(point - centre).sum())
    draw = target.physical(target.identity.new_tensor(point)).cpu().numpy()
    return float(np.square(draw - centre[:, None, None] * np.eye(target.N)).sum())
