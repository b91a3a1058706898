"""A part of a run's draws, for series that only some chains or some draws have."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.analysis.draws import Chunk, Draws
from torchmmc.data import Rows


@dataclass(frozen=True, eq=False)
class Selection:
    """Some of the chains, at some of the draws. Both are ascending numbers."""

    chains: Rows
    draws: Rows

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.chains), len(self.draws)

    def __and__(self, other: "Selection") -> "Selection":
        if other is self:
            return self
        pairs = (self.chains, other.chains), (self.draws, other.draws)
        return Selection(*(np.intersect1d(a, b, assume_unique=True) for a, b in pairs))

    def take(self, values: NDArray[Any], part: "Selection") -> NDArray[Any]:
        """Of an array (chains, draws, ...) for this selection, the entries of a part of it."""
        if len(part.chains) < len(self.chains):
            values = values[np.searchsorted(self.chains, part.chains)]
        if len(part.draws) < len(self.draws):
            values = values[:, np.searchsorted(self.draws, part.draws)]
        return values


@dataclass(frozen=True)
class Added:
    """A series that was measured or derived after the run.

    Attributes:
        mark: its function at fixed arguments, which shows whether it differs between two runs.
        sources: the series that it was derived from.
    """

    values: NDArray[Any]
    selection: Selection
    mark: float = 0.0
    sources: list[str] = field(default_factory=list)


class SelectedDraws(Draws):
    """The recorded series and the `added` ones, at a selection that those which are read have.

    Args:
        owned: the selection that a recorded series has.
    """

    def __init__(
        self,
        draws: Draws,
        added: Mapping[str, Added],
        selection: Selection,
        owned: Mapping[str, Selection],
    ) -> None:
        super().__init__()
        self._draws, self._added, self.selection, self._owned = draws, added, selection, owned
        self.count = len(selection.draws)
        self.layout = draws.layout | {name: each.values[:, :0] for name, each in added.items()}

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        pieces = zip(*map(self.pieces, names), strict=True)
        return (dict(zip(names, each, strict=True)) for each in pieces)

    def pieces(self, name: str) -> Iterator[NDArray[Any]]:
        """They end where the run's chunks do, so that those of all series match."""
        spans = list(itertools.pairwise([0, *self._draws.ends]))
        if added := self._added.get(name):
            whole = added.selection.take(added.values, self.selection)
            cuts = np.searchsorted(self.selection.draws, self._draws.ends[:-1])
            found: Iterable[NDArray[Any]] = np.split(whole, cuts, 1)
        else:
            found = map(self._of_piece, itertools.repeat(name), self._draws.pieces(name), spans)
        return (piece for piece in found if piece.shape[1])

    def _of_piece(self, name: str, piece: NDArray[Any], span: tuple[int, int]) -> NDArray[Any]:
        wanted = self.selection.draws[slice(*np.searchsorted(self.selection.draws, span))]
        own = Selection(self._owned[name].chains, np.arange(*span))
        return own.take(piece, Selection(self.selection.chains, wanted))
