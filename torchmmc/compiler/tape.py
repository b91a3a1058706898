"""The tape: the operations of a formula that are not linear, in their order.

Each has `Rows` as its arguments, so all that is linear folds into them and costs nothing until it
is needed. Each fills the `count` slots from `first` on.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.compiler.multiples import Multiples, Samples
from torchmmc.compiler.rows import Indices, NotCompiled, Rows
from torchmmc.data import Array

_LONGEST = 64  # terms in a row; a longer one gets a slot of its own
_MOST_COPIES = 256  # and so does one that would be copied into more terms than this
_MOST_SLOTS, _MOST_WORK = 2**24, 2**27
_MODULI = ("norm", "hypot")
TOO_LARGE = "its trace is too large"


@dataclass(eq=False)
class Operation:
    arguments: tuple[Rows, ...]
    first = count = 0

    @property
    def results(self) -> Rows:
        return Rows.of_slots(self.first, self.count)


class Input(Operation):
    pass


class Sum(Operation):
    """An operation that gives each row of its argument a slot."""


class Pairs(Operation):
    """An operation that multiplies each row of one argument by that row of the other."""


@dataclass(eq=False)
class Function(Operation):
    """One of the machine's functions, row by row."""

    name: str


@dataclass(eq=False)
class Product(Operation):
    """The product of two matrices, as `backends/kernels/products.py` lays them out."""

    sizes: tuple[int, int, int]
    parts: int
    symmetry: int


@dataclass(eq=False)
class Inverse(Operation):
    """The inverse of a complex matrix. Three more slots hold log |det| and the phase of det."""

    n: int


@dataclass(eq=False)
class Eigen(Operation):
    """The eigenvectors of a Hermitian matrix, in columns, and then its n ascending eigenvalues.

    Only the lower triangle is read. If it is `stationary`, the result of the formula does not
    change with the eigenvectors to first order, and no gradient passes through it.
    """

    n: int
    stationary: bool


@dataclass(eq=False)
class Exponential(Operation):
    """The exponential of a complex matrix; with a second matrix, also its derivative along that."""

    n: int


@dataclass(eq=False)
class Repulsion(Operation):
    """Σ_{i≠j} log|λ_i − λ_j| of the eigenvalues in its argument, or the gradient of that."""

    gradient: bool


class Tape:
    """The operations of a formula so far, and what is known of their results.

    Attributes:
        samples: (slots, 2), their values at two random points. What is no polynomial counts as a
            variable of its own there, since `relu(x)` is not `x` wherever they agree.
        partial: for each slot, whether it may be NaN or infinite. That makes a wall, even where its
            weight is zero, so no such term is dropped.
    """

    def __init__(self, inputs: int) -> None:
        self.operations: list[Operation] = []
        self.products = Multiples[Product]()
        self.size, self._work, self._random = 1, 0, np.random.default_rng(0)
        self.samples, self.partial = np.ones((1, 2)), np.zeros(1, bool)
        self._firsts, self._walls = np.zeros(1, np.int64), True
        self.inputs = self.record(Input(()), self.unknown(inputs))

    def unknown(self, count: int) -> Array:
        return self._random.normal(size=(count, 2))

    def charge(self, terms: int) -> None:
        self._work += terms + 500
        if self._work > _MOST_WORK or self.size > _MOST_SLOTS:
            raise NotCompiled(TOO_LARGE)

    def record(self, operation: Operation, samples: Array, partial: bool = False) -> Rows:
        operation.first, operation.count = first, count = self.size, len(samples)
        self.size += count
        self.charge(count)
        self.samples, self.partial = (_grown(a, self.size) for a in (self.samples, self.partial))
        self.samples[first : self.size] = samples
        inherited = any(self.partial[rows.slots].any() for rows in operation.arguments)
        self.partial[first : self.size] = self._walls and (partial or inherited)
        self._firsts = _grown(self._firsts, len(self.operations) + 1)
        self._firsts[len(self.operations)] = first
        self.operations.append(operation)
        return operation.results

    def forget_walls(self) -> None:
        self.partial[:], self._walls = False, False

    def makers(self, slots: Indices) -> Indices:
        """The number of the operation that fills each slot; −1 for slot 0."""
        return self._firsts[: len(self.operations)].searchsorted(slots, "right") - 1

    def matrix_samples(self, rows: Rows, m: int, parts: int) -> Samples:
        return as_matrices(rows.at(self.samples), m, parts)

    def named(self, rows: Rows, chosen: NDArray[np.bool_]) -> Rows:
        """The same values, of which the chosen ones now have a slot each."""
        if not len(picks := np.flatnonzero(chosen)):
            return rows
        own = rows[picks]
        return rows.with_rows(picks, self.record(Sum((own,)), own.at(self.samples)))

    def picked(self, rows: Rows, picks: Indices) -> Rows:
        if len(picks) > 4 and rows.lengths[picks].max() > 2:
            used, places, uses = np.unique(picks, return_inverse=True, return_counts=True)
            if (heavy := (uses - 1) * (rows.lengths[used] - 1) > _MOST_COPIES).any():
                rows, picks = self.named(rows[used], heavy), places
        self.charge(int(rows.lengths[picks].sum()))
        return rows[picks]

    def summed(self, count: int, owners: Indices, slots: Indices, weights: Array) -> Rows:
        self.charge(len(slots))
        rows = Rows.of_terms(count, owners, slots, weights, self.partial)
        return self.named(rows, rows.lengths > _LONGEST)

    def multiplied(self, a: Rows, b: Rows) -> Rows:
        """The product of each pair of rows. Where either is a constant, it is linear."""
        if squares := self._squared_moduli(a, b):
            return squares
        by_b = b.constant()
        by_a = a.constant() & ~by_b
        groups = [np.flatnonzero(flags) for flags in (by_b, by_a, ~(by_a | by_b))]
        parts = [
            x[group].scaled(factors.offsets()[group])
            for x, factors, group in ((a, b, groups[0]), (b, a, groups[1]))
            if len(group)
        ]
        if len(groups[2]):
            pair = a[groups[2]], b[groups[2]]
            samples = pair[0].at(self.samples) * pair[1].at(self.samples)
            parts.append(self.record(Pairs(pair), samples))
        rows = Rows.joined(*parts) if parts else a
        return self.summed(len(a), np.concatenate(groups)[rows.owners], rows.slots, rows.weights)

    def _squared_moduli(self, a: Rows, b: Rows) -> Rows | None:
        """Replace each square of a modulus |z| by the polynomial that it is."""
        if not (len(a) and (a.lengths == 1).all() and (b.lengths == 1).all()):
            return None
        first, last = self.makers(np.array([a.slots.min(), a.slots.max()]))
        maker = self.operations[first]
        if not (first == last >= 0 and isinstance(maker, Function) and maker.name in _MODULI):
            return None
        if not np.array_equal(a.slots, b.slots):
            return None
        parts = [rows[a.slots - maker.first] for rows in maker.arguments]
        squares = Rows.joined(
            *(self.multiplied(x, x) if maker.name == "hypot" else x for x in parts)
        )
        owners = squares.owners % len(a)
        return self.summed(
            len(a), owners, squares.slots, squares.weights * (a.weights * b.weights)[owners]
        )

    def function(self, name: str, *arguments: Rows) -> Rows:
        partial = name not in (*_MODULI, "less", "equal", "maximum", "sin", "cos", "tanh", "erf")
        return self.record(Function(arguments, name), self.unknown(len(arguments[0])), partial)


def as_matrices(values: Array, m: int, parts: int) -> Samples:
    """(2, m, n) from the (m n parts, 2) values of a matrix's slots."""
    samples = np.ascontiguousarray(values.T)
    return (samples.view(complex) if parts == 2 else samples).reshape(2, m, -1)


def _grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    if size <= len(array):
        return array
    return np.concatenate([array, np.zeros((size, *array.shape[1:]), array.dtype)])
