"""Rays from a vacuum to infinity: one eigenvalue goes out, or a group of them.

Far along a ray the weight of a distance t falls as t^(−p). If p ≤ 1 it cannot be normalised, and if
p < 0 the action has no bottom.
"""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, singledispatch

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.hermitian import compose, eigh, pack, unpack
from torchmmc.spaces.base import Space
from torchmmc.spaces.circle import Circle
from torchmmc.spaces.eigenvalues import Eigenvalues
from torchmmc.spaces.matrices import Hermitian
from torchmmc.spaces.repulsion import log_repulsion
from torchmmc.targets.target import Target

DECADES = 10.0 ** np.arange(7)  # of distance, in units of the spectrum's size
_BATCH_ENTRIES = 2**20  # of the states that are held at a time
_MOST_PAIRS = 6  # of matrices that go out together; their number grows as the square
_RESTS = 0, -1, -0.3  # the speeds of the other eigenvalues, while a group goes out at speed 1
_STEADY = 0.01  # the change of a power between two decades, within which it is one
_LEVEL = 1e-6  # the relative change of S that rounding may explain


@dataclass(frozen=True)
class Section:
    """The action against the ascending `spectrum` of Σ_a n_a X_a, with all else held fixed.

    `states` takes spectra to what the target's energy is a function of.
    """

    direction: Array
    spectrum: Array
    states: Callable[[Tensor], Tensor]
    action: Callable[[Tensor], Tensor]
    entries: int  # of a state
    shifts: bool = True  # false if the matrix is traceless

    @cached_property
    def rays(self) -> tuple[Array, Array]:
        """The rays' velocities (R, N), and how many eigenvalues spread out along each."""
        x, n = self.spectrum, len(self.spectrum)
        found = []
        for k in sorted({1, 2, n // 4, n // 2, n - n // 4, n - 1, n} - {0}):
            top = np.arange(n) >= n - k
            rests = _RESTS if k < n else (0,) * self.shifts
            found += [(np.where(top, 1.0, rest), 1) for rest in rests]
            spreads = [(top * (x - x[n - k - 1]), k)] * (1 < k < n)
            if k == n:  # with the trace held, and with the trace going out too
                spreads = [(x - x.mean(), n - 1)] + [(x - x.mean() + np.ptp(x), n)] * self.shifts
            found += [(v / (np.abs(v).max() or 1), free) for v, free in spreads]
        return np.array([v for v, _ in found]), np.array([k for _, k in found])

    @property
    def size(self) -> float:
        return max(float(np.abs(self.spectrum).max()), float(np.ptp(self.spectrum)))

    def at(self, rays: list[int], distances: Array) -> Tensor:
        """The spectra (R, T, N) along some of the rays."""
        return torch.from_numpy(self.spectrum + distances[:, None] * self.rays[0][rays][:, None])

    def profile(self, rays: list[int], distances: Array) -> Array:
        """(R, T): minus the log of the weight of each distance; NaN where S is not defined."""
        parts = []
        for x in self.at(rays, distances).flatten(0, 1).split(_BATCH_ENTRIES // self.entries + 1):
            parts.append(x.new_full((len(x),), torch.nan))
            with contextlib.suppress(Exception):  # far from where it is meant for, it may refuse
                parts[-1] = self.action(self.states(x)).cpu() - log_repulsion(x)
        volume = (self.rays[1][rays][:, None] - 1) * np.log1p(
            np.abs(distances) / np.ptp(self.spectrum)
        )
        return np.asarray(torch.cat(parts).numpy().reshape(volume.shape) - volume)

    def _overflows(self, ray: int, decade: int) -> bool:
        """Whether S still rises just before it is −∞, as when a determinant is out of range."""
        (values,) = self.profile([ray], self.size * DECADES[decade] * np.geomspace(0.1, 1, 40))
        finite = values[np.isfinite(values)]
        return len(finite) > 1 and bool(finite[-1] > finite[-2])

    @cached_property
    def powers(self) -> Array:
        """(R,): p, which is ±∞ where the profile rises or falls faster than a logarithm."""
        values = self.profile(list(range(len(self.rays[1]))), self.size * DECADES)
        for ray in np.flatnonzero(np.isneginf(values).any(1)).tolist():
            if self._overflows(ray, int(np.isneginf(values[ray]).argmax())):
                values[ray, np.isneginf(values[ray])] = np.nan
        with np.errstate(invalid="ignore"):
            nearer, farther = np.diff(values[:, -3:]).T / np.log(10)
            steady = np.abs(farther - nearer) < _STEADY * (1 + np.abs(farther))
            plunges = ((farther < 2 * nearer) & (nearer < -1)) | (values < -1e100).any(1)
            # Farther out, a level ray shows only its rounding.
            level = np.ptp(values[:, :3], 1) < _LEVEL * (1 + np.abs(values[:, 0]))
        return np.select([level, steady, plunges], [0, farther, -np.inf], np.inf)


def directions(count: int) -> Array:
    """Each matrix alone, a few pairs, and all alike; each followed by its opposite."""
    axes = np.eye(count)[np.unique(np.linspace(0, count - 1, 4).round().astype(int))]
    pairs = [a + s * b for a, b in itertools.combinations(axes, 2) for s in (1, -1)]
    found = np.array([*axes, *pairs[:_MOST_PAIRS], *[np.ones(count)] * (count > 2)])
    found /= np.linalg.norm(found, axis=1, keepdims=True)
    return np.stack([found, -found], 1).reshape(-1, count)


def sections(target: Target, point: Tensor) -> list[Section]:
    """A section for each of the `directions`, through a point of the target's space."""
    return _sections(target.space, target, point)


@singledispatch
def _sections(space: Space, target: Target, point: Tensor) -> list[Section]:
    """The sections in one space. It has none until it registers them."""
    return []


@_sections.register
def _of_matrices(space: Hermitian, target: Target, point: Tensor) -> list[Section]:
    return [_of_draw(target, space.physical(point), way) for way in directions(space.count)]


@_sections.register
def _of_eigenvalues(space: Eigenvalues, target: Target, point: Tensor) -> list[Section]:
    return [_of_spectrum(target.on_cpu, point.cpu().numpy(), sense) for sense in directions(1)]


_sections.register(Circle, lambda *_: [])  # no draw in time lies on one ray


def _of_spectrum(target: Target, spectrum: Array, sense: Array) -> Section:
    own = np.sort(sense * spectrum), lambda x: (sense[0] * x).sort(1).values
    return Section(sense, *own, target.total, target.N)


def _of_draw(target: Target, draw: Tensor, direction: Array) -> Section:
    weights = draw.new_tensor(direction)
    spectrum, vectors = eigh(unpack(torch.tensordot(weights, draw.view(-1, *draw.shape[-2:]), 1)))

    def states(x: Tensor) -> Tensor:
        change = pack(compose(x.to(draw.device) - spectrum, vectors))
        return target.space.physical(
            draw + (weights[:, None, None] * change[:, None]).view(-1, *draw.shape)
        )

    shifts = bool(direction[~np.array(target.action.traceless)].any())
    own = states, target.fast_energy, draw.numel(), shifts
    return Section(direction, spectrum.cpu().numpy(), *own)
