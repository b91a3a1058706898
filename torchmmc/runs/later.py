"""Measuring on the matrices that a run has kept."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.actions.mechanics import Mechanics
from torchmmc.analysis.selection import Added, Selection
from torchmmc.errors import InputError
from torchmmc.machine import CPU, plain_torch
from torchmmc.randomness import reseed, uniform
from torchmmc.runs.contents import Contents
from torchmmc.runs.fingerprints import condensed
from torchmmc.spaces.circle import around_zero
from torchmmc.spaces.spectra import with_spectra
from torchmmc.targets import make_target
from torchmmc.targets.observables import Observables, Observer
from torchmmc.targets.target import Target

_BATCH_ENTRIES = 2**18  # a user's function may need much memory for each
_NUMBERS = 0, 3  # for `reseed`: those of a run's start, and then a number that it does not use

NOTHING_KEPT = (
    "the run has kept no matrices; run it with run.keep_matrices=10 to keep every tenth draw, or "
    "resume it with that key and more steps"
)


def bare_target(record: Mapping[str, Any]) -> Target:
    """A target with the space of a run, and with no formula."""
    *matrices, n, _ = record["shape"]
    if lattice := record.get("lattice"):
        return make_target(Mechanics(n, matrices[0], **lattice, traceless=False), CPU)
    return make_target(Action(n, *matrices), CPU)


def kept_points(contents: Contents, spectra: bool) -> Iterator[tuple[Selection, Tensor]]:
    """The kept points (chains, draws, ...) in chunks; or with `spectra`, the eigenvalues."""
    if spectra:
        chains, done = contents.selection(["eigenvalues"]).chains, 0
        for piece in contents.draws.pieces("eigenvalues"):
            yield Selection(chains, done + np.arange(piece.shape[1])), torch.from_numpy(piece)
            done += piece.shape[1]
        return
    for chunk in contents.matrices.chunks(contents.draws.count):
        own = Selection(contents.selection().chains, chunk["draw"])
        yield own, torch.from_numpy(chunk["packed"])


@plain_torch()
def evaluated(
    chunks: Iterator[tuple[Selection, Tensor]],
    function: Callable[[Tensor], dict[str, Tensor]],
    entries: int,
) -> dict[str, Added]:
    """A function's series, from chunks of points. Each point takes it so many `entries`."""
    selections, parts = [], []
    for selection, points in chunks:
        rows = [function(x) for x in points.flatten(0, 1).split(_BATCH_ENTRIES // entries + 1)]
        whole = {name: torch.cat([row[name] for row in rows]) for name in rows[0]}
        parts.append({k: v.unflatten(0, selection.shape).numpy() for k, v in whole.items()})
        selections.append(selection)
    if not parts:
        raise InputError(NOTHING_KEPT)
    own = Selection(selections[0].chains, np.concatenate([each.draws for each in selections]))
    return {name: Added(np.concatenate([p[name] for p in parts], 1), own) for name in parts[0]}


def kept_matrices(contents: Contents) -> dict[str, Any]:
    """The kept matrices as users see them, with the numbers of their draws."""
    space, matrices = (target := bare_target(contents.record)).space, _Matrices(contents, False)

    def shown(points: Tensor) -> dict[str, Tensor]:
        phi = matrices(target, points)
        angles = {"angles": space.angles(phi)} if contents.lattice.get("gauged") else {}  # type: ignore[attr-defined]
        return {"phi": space.shown(phi)} | angles

    found = evaluated(kept_points(contents, False), shown, math.prod(space.shape))
    return {name: own.values for name, own in found.items()} | {
        "draw": found["phi"].selection.draws
    }


class _Matrices:
    """It makes matrices from kept points, and draws what S does not see.

    That is the eigenvectors if there are only `spectra`, and the phase of a holonomy.
    """

    def __init__(self, contents: Contents, spectra: bool) -> None:
        run, self.generator = contents.record["config"]["run"], torch.Generator(CPU)
        reseed(self.generator, run["seed"], run["stream"], *_NUMBERS)
        self.spectra = spectra
        self.turns = contents.lattice.get("gauged") and "holonomy_term" not in contents.record

    def __call__(self, target: Target, points: Tensor) -> Tensor:
        space: Any = target.space
        if self.spectra:
            points = with_spectra(points.flatten(1), self.generator).view(-1, *space.shape)
        elif self.turns:
            phases = 2 * math.pi * uniform(self.generator, (len(points), 1))
            points = space.stacked(space.shown(points), around_zero(space.angles(points) + phases))
        phi: Tensor = space.unpack(points)
        return phi


def measured(contents: Contents, functions: Observables) -> dict[str, Added]:
    """The series of these observables, on the kept matrices or else on the eigenvalues."""
    target = bare_target(contents.record)
    spectra = (
        contents.spectral and next(contents.matrices.chunks(contents.draws.count), None) is None
    )
    observer, matrices = Observer(target, functions), _Matrices(contents, spectra)

    def values(points: Tensor) -> dict[str, Tensor]:
        phi = matrices(target, points)
        if not observer.shapes:
            observer.check(phi)
        return observer(phi)

    chunks = kept_points(contents, spectra)
    if spectra:
        chunks = thinned(chunks, contents.record["config"]["run"].get("keep_matrices") or 1)
    found, marks = evaluated(chunks, values, math.prod(target.space.shape)), {}
    with contextlib.suppress(InputError):  # away from the draws, a user's code may refuse
        marks = {k: condensed(v) for k, v in observer.repeatable(target.space.probes()).items()}
    return {k: Added(own.values, own.selection, marks.get(k, 0.0)) for k, own in found.items()}


def thinned(
    chunks: Iterator[tuple[Selection, Tensor]], every: int
) -> Iterator[tuple[Selection, Tensor]]:
    """One in so many of the draws of these chunks."""
    done = 0
    for selection, points in chunks:
        kept, done = slice(-done % every, None, every), done + len(selection.draws)
        if len(draws := selection.draws[kept]):
            yield Selection(selection.chains, draws), points[:, kept]
