"""Where scouts start: at the scales of the action's own field, with every plausible filling.

A start is N points in M dimensions, the diagonals of M commuting matrices, in packed form.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from torchmmc.data import Array
from torchmmc.hermitian import eigh, pack, random_hermitian, unpack
from torchmmc.spaces.walls import Walls
from torchmmc.targets.sizes import SEARCHED
from torchmmc.targets.target import Target
from torchmmc.vacua import scan
from torchmmc.vacua.fillings import gaps
from torchmmc.vacua.rays import sections

MOST_STARTS = 32  # besides the action's own and the run's start
_SCALES = np.logspace(-np.log10(SEARCHED), np.log10(SEARCHED), 193)
_BATCH = 32  # scales that are evaluated at a time
_MOST_NEIGHBOURS = 8  # of a vacuum of several matrices, whose scouts are costly
_EMPTY = 12.0  # standard deviations from every eigenvalue
_FAR, _FALL = 1e3, 100  # S falls if it grows so many times more negative beyond this scale
_SMALLER = 8  # one more random start is so much smaller, for a well around zero
_EVERY_FILLING = 16  # the N up to which each filling of two cuts is a start
_MIXED = 6  # wells that random fillings of several cuts use, and such fillings
_MARGIN = 0.2  # of the matrices' size: a well that is nearer to a cut is not empty
_SCANNED, _PLACES = 2e5, (200, 3000)  # entries in all the states of a scan, and its places


class Starts:
    """It finds the wells of an action along a few directions, and makes starts from them.

    Attributes:
        wells: (k, M), the points at which all eigenvalues together are at a minimum of S.
        pairs: pairs of points that may hold two cuts, the most promising first.
        falls: whether S falls as a power, along some direction, over the last three decades.
    """

    def __init__(self, target: Target) -> None:
        self.target, n = target, target.N
        self.random, self.falls = np.random.default_rng(0), False
        halves = np.where(np.arange(n) < n // 2, -1.0, 1.0)[:, None]
        wells, splits = [], []
        for direction in _directions(target.space.count, self.random):
            splits += [(s, size * direction) for s, size in self._dips(halves * direction)]
            if not all(target.action.traceless):
                for sense in (direction, -direction):
                    dips = self._dips(np.ones((n, 1)) * sense, entropy=0)
                    wells += [(s, size * sense) for s, size in dips]
        wells.sort(key=lambda well: well[0])
        splits.sort(key=lambda split: split[0])
        self.wells = np.array([point for _, point in wells]).reshape(-1, target.space.count)
        self.lone = _distinct(wells)
        self.pairs = list(itertools.combinations(self.wells[:4], 2))
        self.pairs += [(p, -p) for p in _distinct(splits)[: 1 if self.pairs else 3]]

    def _diagonal(self, points: Array) -> Tensor:
        diagonals = self.target.space.identity.new_tensor(points.T)
        return torch.diag_embed(diagonals).view(self.target.space.shape)

    def _dips(self, shape: Array | Tensor, entropy: float = 1) -> list[tuple[float, float]]:
        """(value, s) at each local minimum of S(s · shape) − entropy · freedoms · log s."""
        packed = shape if isinstance(shape, Tensor) else self._diagonal(shape)
        packed, scales = self.target.space.physical(packed), packed.new_tensor(_SCALES)
        parts = [self.target.energy(torch.tensordot(s, packed, 0)) for s in scales.split(_BATCH)]
        values = torch.cat(parts).cpu().numpy()
        if not isinstance(shape, Tensor):  # a resumed search repeats only the fixed directions
            far = values[_SCALES > _FAR]
            self.falls |= bool((far[1:] < far[:-1]).all() and far[-1] < _FALL * far[0] < 0)
        values = values - entropy * packed.numel() * np.log(_SCALES)
        values = np.where(np.isfinite(values), values, np.inf)
        with np.errstate(invalid="ignore"):
            drops = values[:-2] - values[1:-1] > 1e-9 * np.abs(values[1:-1]) + 1e-6
        dips = 1 + np.flatnonzero(drops & (values[1:-1] <= values[2:]))
        return [(values[k], _SCALES[k]) for k in dips[np.argsort(values[dips])][:4]]

    def scattered(self, generator: torch.Generator) -> Tensor:
        n, target = self.target.N, self.target
        noise = pack(random_hermitian(generator, target.space.shape))
        sizes = [size for _, size in self._dips(noise)]
        starts = [size * noise for size in sizes] + [size * noise / _SMALLER for size in sizes[:1]]
        shapes = [np.tile(point, (n, 1)) for point in self.lone]
        spread = np.linspace(0, n // 2, 5).round().astype(int).tolist()
        few = list(range(1, n // 2 + 1)) if n <= _EVERY_FILLING else sorted({1, 2, 3, *spread[1:]})
        lists = [[_filled(a, b, k, n) for k in few for a, b in self._ways(*p)] for p in self.pairs]
        for first, second in self.pairs[:1]:  # a small cut often lies well outside the wells
            lists.append([_filled(first, 2 * second, k, n) for k in few[: len(few) // 2 + 1]])
        if len(self.wells) > 1:  # three cuts and more, with the origin as one more well
            places = np.vstack([self.wells[:_MIXED], 0 * self.wells[:1]])
            shares = self.random.dirichlet(np.ones(len(places)), _MIXED)
            lists.append([np.repeat(places, self.random.multinomial(n, p), 0) for p in shares])
        # All of the first pair, and then the other kinds in turn.
        turns = itertools.chain(*lists[:1], *itertools.zip_longest(*lists[1:]))
        shapes += [shape for shape in turns if shape is not None]
        starts += [self._diagonal(shape) for shape in shapes]
        return torch.stack(starts[:MOST_STARTS]) if starts else noise[None]

    def _ways(self, one: Array, other: Array) -> list[tuple[Array, Array]]:
        """The ways to give two points the larger and the smaller cut, up to the mirror."""
        mirrored = self.target.traits.even and np.allclose(one, -other)
        return [(one, other)] if mirrored else [(one, other), (other, one)]

    def neighbours(self, draw: Tensor, scale: Array) -> list[Tensor]:
        """The draw with one eigenvalue carried from a cut to another cut, or to an empty well.

        `scale` is that of its vacuum's features.
        """
        target = self.target
        x = unpack(target.space.physical(draw)).view(target.space.count, target.N, target.N)
        weights = x.real.new_tensor(np.random.default_rng(0).uniform(0.3, 1, target.space.count))
        spectrum, vectors = eigh((weights[:, None, None] * x).sum(0))
        points = (vectors.conj() * (x @ vectors)).real.sum(1).T.cpu().numpy()
        widths = np.maximum(scale[-target.N :], scale[: -target.N - 1 : -1])  # it may be mirrored
        single = target.space.count == 1
        pattern = gaps(points[:, 0], widths) if single else gaps(spectrum.cpu().numpy())
        cuts = np.split(np.arange(target.N), np.flatnonzero(pattern) + 1)
        centres = np.array([points[cut].mean(0) for cut in cuts])
        radii = [np.linalg.norm(points[c] - points[c].mean(0), axis=1).max() for c in cuts]
        margins = np.array(radii) + _MARGIN * np.abs(points).max()
        empty = [w for w in self.wells if (np.linalg.norm(centres - w, axis=1) > margins).all()]
        if single:
            found = _scanned(target, draw)
            lonely = (np.abs(found[:, None] - points[:, 0]) > _EMPTY * widths).all(1)
            empty = [*found[lonely, None], *empty]
        moves = [(a, centres[b]) for a, b in itertools.permutations(range(len(cuts)), 2)]
        moves += [(a, well) for well in empty for a in range(len(cuts))]
        starts = []
        for source, place in moves[: MOST_STARTS if single else _MOST_NEIGHBOURS]:
            mover = cuts[source][np.linalg.norm(points[cuts[source]] - place, axis=1).argmin()]
            projector = pack(vectors[:, mover, None] * vectors[:, mover].conj())
            shift = draw.new_tensor(place - points[mover])
            starts.append(draw + torch.tensordot(shift, projector, 0).view_as(draw))
        return starts


def _scanned(target: Target, draw: Tensor) -> Array:
    """Where the largest eigenvalue of one matrix could rest, with all else held fixed."""
    section = sections(target, draw)[0]
    places = scan.grid(section.spectrum, Walls(), int(np.clip(_SCANNED / draw.numel(), *_PLACES)))
    distances = places - section.spectrum[-1]
    return scan.dips(places, section.profile([0], distances)[0])


def _directions(count: int, random: np.random.Generator) -> Array:
    """All matrices alike, with alternating and with random signs, and a few on their own."""
    signs = [np.ones(count), (-1.0) ** np.arange(count), *random.choice([-1.0, 1.0], (2, count))]
    axes = np.eye(count)[np.unique(np.linspace(0, count - 1, 4).round().astype(int))]
    return np.unique([*(row * row[0] for row in signs), *axes], axis=0)


def _distinct(found: list[tuple[float, Array]]) -> list[Array]:
    """The points with distinct S. The others are taken to be their images."""
    return list({f"{value:.9e}": point for value, point in found}.values())


def _filled(most: Array, rest: Array, k: int, n: int) -> Array:
    return np.repeat([most, rest], [n - k, k], axis=0)
