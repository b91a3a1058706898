"""The classical minima of an action, as starts for scouts.

A deep vacuum has a minimum of S, and minima are cheap at any size. They are sought within small
algebras, and by basin hopping, which assumes nothing: the lowest ends are shaken and descend again.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmmc.hermitian import per_chain, trace
from torchmmc.randomness import normal, uniform
from torchmmc.saving import stored
from torchmmc.vacua.audit.algebras import spans
from torchmmc.vacua.audit.ground import Ground
from torchmmc.vacua.audit.lbfgs import minimised
from torchmmc.vacua.search import Task
from torchmmc.vacua.weights.priority import NEGLIGIBLE

_SIZES = 0.7, 500.0  # of random starts, in units of the known vacua's
_IN_A_SPAN, _IN_THE_FIRST = 6, 24  # starts
_HOPS, _SHAKES = 6, (0.3, 2.0)  # in a round, and their sizes in units of the shaken point's
_ITERATIONS = 60
_MOST_ROUNDS, _PATIENCE = 8, 2  # of hopping, and such rounds in a row that may find no lower end
_BATCH_ENTRIES = 2**18
_LEVEL, _ROUNDING = 1.0, 1e-4  # minima differ in S by so much, and by this share of their depth
_SIBLINGS, _MOST = 2, 4  # ends that are kept; beyond the first number, only those of a new size
_NEW_SIZE = 1.5  # a ratio of squared sizes
_FALLEN = 1e4  # an end that is so much larger than the known vacua may have found no bottom


@dataclass
class ClassicalMinima(Task, tag="classical minima"):
    """Descents within the algebras, and then rounds of hopping.

    Attributes:
        ends: the lowest minima so far, the lowest first.
        failures: the latest rounds that found no lower one.
    """

    ends: Tensor | None = stored("ends", None)
    rounds: int = stored("rounds", 0)
    failures: int = stored("failures", 0)

    doing = "seeking classical minima"

    def advance(self, found: Any, chance: float, generator: torch.Generator) -> list[Task]:
        if not found.can_be_audited() or (found.spent and not self.rounds):
            return []
        ground, known = found.ground, found.known_points().double()
        if self.ends is None:
            starts = _first_starts(ground, known, generator)
        else:
            starts = _hops(self.ends, known, generator)
        ends, energies = _descended(ground, starts)
        lowest, heights = ends[energies.argmin(), None], ground.energy(known)
        if not ground.well and _has_fallen(ground, lowest, known):
            found.enclose()
            return [ClassicalMinima()]
        if self.ends is not None:
            before = ground.energy(self.ends)
            gained = energies.min() < before[0] - _level(before, heights)
            self.failures = 0 if gained else self.failures + 1
            ends, energies = torch.cat([self.ends, ends]), torch.cat([before, energies])
        self.ends, self.rounds = _lowest(ends, energies, heights), self.rounds + 1
        if self.failures < _PATIENCE and self.rounds < _MOST_ROUNDS and len(self.ends):
            return [self]
        return list(found.follow_minima(_unlike(ground, self.ends, known)))


def _has_fallen(ground: Ground, end: Tensor, known: Tensor) -> bool:
    """Whether S falls as a power far beyond this end, as mere rounding would not."""
    if _sizes(end) < _FALLEN**2 * _sizes(known).max():
        return False
    values = (
        ground.target.energy(torch.cat([end * k for k in (1, 2, 4, 8)])) - ground.energy(known)[0]
    )
    ratios = values[1:] / values[:-1]
    return bool(values[0] < 0 and ratios.min() > max(1.5, 0.9 * float(ratios.max())))


def _unlike(ground: Ground, ends: Tensor, known: Tensor) -> Tensor:
    """The ends that are not the bottom of one of the `known` points.

    A point can fall far from a vacuum that only entropy holds. That bottom is not its own.
    """
    bottoms, levels = _descended(ground, known.double())
    heights, energies = ground.energy(known), ground.energy(ends)
    own = (_sizes(bottoms) < _NEW_SIZE * _sizes(known)) & (heights - levels < known[0].numel())
    same = (energies[:, None] - levels).abs() < _level(energies, heights)
    same &= _sizes(ends)[:, None] < _NEW_SIZE * _sizes(known)
    return ends[~(same & own).any(1)]


def _centres(points: Tensor) -> Tensor:
    n = points.shape[-1]
    return trace(points)[..., None, None] * points.new_ones(n).diag() / n


def _sizes(points: Tensor) -> Tensor:
    """The squared sizes of the traceless parts."""
    return (points - _centres(points)).flatten(1).square().sum(1)


def _level(energies: Tensor, known: Tensor) -> Tensor:
    return _LEVEL + _ROUNDING * (energies.min() - known.min()).abs()


def _first_starts(ground: Ground, known: Tensor, generator: torch.Generator) -> Tensor:
    """The lowest end in each span, the known points, and random points of many sizes."""
    every = [span.to(known) for span in spans(known.shape[-1])]
    counts = [_IN_THE_FIRST] + [_IN_A_SPAN] * (len(every) - 1)
    inside = _in_spans(ground, every, counts, known, generator)
    noise = normal(generator, (_HOPS, *known.shape[1:]))
    sizes = _random_sizes(known, [_HOPS], generator) / known[0].numel() ** 0.5
    return torch.cat([inside, known[:1], _centres(known[:1]) + per_chain(sizes, noise) * noise])


def _hops(ends: Tensor, known: Tensor, generator: torch.Generator) -> Tensor:
    shaken = ends[[0] * (_HOPS - 1) + [len(ends) - 1]]
    low, high = _SHAKES
    sizes = (_sizes(shaken).maximum(_sizes(known).min()) / known[0].numel()).sqrt()
    sizes = sizes * (low + (high - low) * uniform(generator, (_HOPS,)))
    hops = shaken + per_chain(sizes, shaken) * normal(generator, shaken.shape)
    return torch.cat([hops, ends[:1]])


def _random_sizes(known: Tensor, counts: Sequence[int], generator: torch.Generator) -> Tensor:
    """For each count so many sizes, which are spread evenly in their logarithms."""
    places = torch.cat(
        [(torch.arange(k, device=known.device) + uniform(generator, (k,))) / k for k in counts]
    )
    return _sizes(known).max().sqrt() * _SIZES[0] * (_SIZES[1] / _SIZES[0]) ** places


def _in_spans(
    ground: Ground,
    bases: list[Tensor],
    counts: list[int],
    known: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """The lowest end in each span, from so many random starts."""
    basis, centre = torch.cat(bases), _centres(known[:1])
    numbers = torch.arange(len(bases), device=known.device)
    of_start = numbers.repeat_interleave(numbers.new_tensor(counts))
    of_element = numbers.repeat_interleave(numbers.new_tensor([len(each) for each in bases]))
    free, shape = (of_start[:, None] == of_element)[:, None], known.shape[1:]

    def points(c: Tensor) -> Tensor:
        return centre + (c.view(len(c), -1, len(basis)) @ basis).view(-1, *shape)

    def objective(c: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = [], []
        for part in c.split(_BATCH_ENTRIES // centre.numel() + 1):
            values.append(ground.energy(x := points(part)))
            slopes.append(ground.gradient(x).view(len(x), -1, basis.shape[1]) @ basis.T)
        return torch.cat(values), (torch.cat(slopes) * free[rows]).flatten(1)

    noise = normal(generator, (len(free), ground.target.space.count, len(basis))) * free
    starts = noise.flatten(1) / noise.flatten(1).norm(dim=1, keepdim=True)
    ends, values = minimised(
        objective, starts * _random_sizes(known, counts, generator)[:, None], _ITERATIONS
    )
    best = values.where(of_start == numbers[:, None], torch.inf).argmin(1)
    return points(ends[best])


def _descended(ground: Ground, starts: Tensor) -> tuple[Tensor, Tensor]:
    def objective(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        x = x.view(-1, *starts.shape[1:])
        return ground.energy(x), ground.gradient(x).flatten(1)

    ends, energies = minimised(objective, starts.flatten(1), _ITERATIONS)
    return ends.view_as(starts), energies


def _most_entropy(end: Tensor, log_sizes: Tensor) -> Tensor:
    """A generous bound on what entropy can add to one of two minima of these squared sizes."""
    return end.numel() * (1 + log_sizes.diff().abs()[0]) + NEGLIGIBLE


def _lowest(ends: Tensor, energies: Tensor, known: Tensor) -> Tensor:
    """The lowest distinct ends. After a few, only those of other sizes count."""
    level, sizes, kept = _level(energies, known), _sizes(ends).log(), list[int]()
    for k in energies.argsort(stable=True)[: int(energies.isfinite().sum())].tolist():
        distinct = not kept or energies[k] > energies[kept[-1]] + level
        new_size = ((sizes[kept] - sizes[k]).abs().exp() > _NEW_SIZE).all()
        if kept and energies[k] > energies[kept[0]] + _most_entropy(ends[k], sizes[[k, kept[0]]]):
            continue
        if distinct and (len(kept) < _SIBLINGS or new_size) and len(kept) < _MOST:
            kept.append(k)
    return ends[kept]
