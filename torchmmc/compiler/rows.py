"""Linear combinations of slots. A slot is one real number that a formula computes; slot 0 is 1."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from torchmmc.data import Array

Indices = NDArray[np.int64]

_CANCELLED = 1e-14  # what is left of a sum of weights, if only rounding kept them apart


class NotCompiled(BaseException):
    """Raised for a formula that cannot be compiled.

    Its text is the reason. It passes through a user's `except Exception`.
    """


@dataclass(frozen=True, eq=False)
class Rows:
    """A sparse matrix of linear combinations of slots.

    Row r is the sum of weights[k] · slots[k] over starts[r] ≤ k < starts[r + 1].
    """

    starts: Indices
    slots: Indices
    weights: Array

    @classmethod
    def of_slots(cls, first: int, count: int) -> Self:
        return cls(np.arange(count + 1), np.arange(first, first + count), np.ones(count))

    @classmethod
    def of_constants(cls, values: Array) -> Self:
        present = values != 0
        return cls(_starts(present), np.zeros(present.sum(), np.int64), values[present])

    @classmethod
    def of_terms(
        cls,
        count: int,
        owners: Indices,
        slots: Indices,
        weights: Array,
        kept: NDArray[np.bool_] | None = None,
    ) -> Self:
        """Make rows from their terms, which may come in any order.

        Terms that vanish are dropped, unless their slot is among the `kept`.
        """
        keys = owners << 32 | slots
        if len(keys) > 1 and not (keys[1:] > keys[:-1]).all():
            order = keys.argsort(kind="stable")
            keys, weights = keys[order], weights[order]
            firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
            sizes, weights = (np.add.reduceat(w, firsts) for w in (np.abs(weights), weights))
            keys, weights = keys[firsts], np.where(np.abs(weights) < _CANCELLED * sizes, 0, weights)
            owners, slots = keys >> 32, keys & 0xFFFFFFFF
        stay = weights != 0 if kept is None else (weights != 0) | kept[slots]
        return cls(_starts(np.bincount(owners[stay], minlength=count)), slots[stay], weights[stay])

    @classmethod
    def joined(cls, *parts: "Rows") -> Self:
        names = ("lengths", "slots", "weights")
        lengths, slots, weights = (np.concatenate([getattr(p, n) for p in parts]) for n in names)
        return cls(_starts(lengths), slots, weights)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def lengths(self) -> Indices:
        return self.starts[1:] - self.starts[:-1]

    @property
    def owners(self) -> Indices:
        """The row of each term."""
        return np.arange(len(self)).repeat(self.lengths)

    def __getitem__(self, picks: Indices) -> "Rows":
        firsts = self.starts[picks]
        lengths = self.starts[picks + 1] - firsts
        starts = _starts(lengths)
        terms = (firsts - starts[:-1]).repeat(lengths) + np.arange(starts[-1])
        return Rows(starts, self.slots[terms], self.weights[terms])

    def scaled(self, factors: Array) -> "Rows":
        return Rows(self.starts, self.slots, self.weights * factors.repeat(self.lengths))

    def with_rows(self, picks: Indices, new: "Rows") -> "Rows":
        order = np.arange(len(self))
        order[picks] = len(self) + np.arange(len(new))
        return Rows.joined(self, new)[order]

    def count(self, flags: NDArray[np.bool_]) -> Indices:
        """For each row, how many of its terms have a flag."""
        return np.diff(_starts(flags)[self.starts])

    def constant(self) -> NDArray[np.bool_]:
        return np.asarray(self.count(self.slots != 0) == 0)

    def offsets(self) -> Array:
        """The constant term of each row."""
        ones = self.slots == 0
        return np.bincount(self.owners[ones], self.weights[ones], len(self)).astype(np.float64)

    def at(self, values: Array) -> Array:
        """The values (rows, k) of the rows, given values (slots, k) of the slots."""
        terms = self.weights, self.slots, self.starts
        return np.asarray(csr_array(terms, (len(self), len(values))) @ values)


def _starts(lengths: NDArray[np.int64] | NDArray[np.bool_]) -> Indices:
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts
