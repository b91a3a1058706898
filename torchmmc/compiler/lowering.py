"""From a tape to the instructions that give some rows of it, and no more than those need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmmc.compiler.assembler import Assembler
from torchmmc.compiler.multiples import Multiples, adjoint
from torchmmc.compiler.program import EIGEN, EXPONENTIAL, INVERSE, Program
from torchmmc.compiler.rows import Indices, Rows
from torchmmc.compiler.tape import (
    Eigen,
    Exponential,
    Function,
    Inverse,
    Operation,
    Pairs,
    Product,
    Repulsion,
    Sum,
    Tape,
    as_matrices,
)
from torchmmc.compiler.values import Value
from torchmmc.data import Array

_FEW = 8  # of a product's entries, at most one in so many are computed one by one
_IN_PLACE = {Inverse: INVERSE, Eigen: EIGEN, Exponential: EXPONENTIAL}


def lowered(tape: Tape, results: Rows) -> Program:
    lowering = _Lowering(tape, results)
    for operation in tape.operations:
        if len(wanted := lowering.wanted(operation)):
            lowering.add(operation, wanted)
    return lowering.assembler.program(lowering.stored(results))


class _Lowering:
    """It turns the operations of a tape into instructions.

    Slot s of the tape is factors[s] times the product of the machine's slots `places[s]`.

    So `Pairs` become terms of the sums that use them, and need no memory.

    Attributes:
        uses: (slots, 2), two random mixtures of the weights with which each slot is used.
        kept: by the hash of a row, the machine's slot that has it.
        operands, sums: where matrices lie, by their values and by their `uses`.
    """

    def __init__(self, tape: Tape, results: Rows) -> None:
        self.tape, self.assembler = tape, Assembler(len(tape.inputs))
        self.live, self.uses = np.zeros(tape.size, bool), np.zeros((tape.size, 2))
        self._need(results)
        for operation in reversed(tape.operations):
            if len(wanted := self.wanted(operation)):
                whole = not isinstance(operation, Sum | Pairs | Function)
                for rows in operation.arguments:
                    self._need(rows if whole else rows[wanted])
        self.places, self.factors = np.zeros((tape.size, 2), np.int64), np.ones(tape.size)
        self.places[tape.inputs.slots, 0] = tape.inputs.slots
        self.kept: dict[int, int] = {}
        self.operands, self.sums = Multiples[int](), Multiples[int]()

    def _need(self, rows: Rows) -> None:
        self.live[rows.slots] = True
        mixtures = self.tape.unknown(len(rows))[rows.owners] * rows.weights[:, None]
        for k in range(2):
            np.add.at(self.uses[:, k], rows.slots, mixtures[:, k])

    def wanted(self, operation: Operation) -> Indices:
        return np.flatnonzero(self.live[operation.first : operation.first + operation.count])

    def add(self, operation: Operation, wanted: Indices) -> None:
        slots = operation.first + wanted
        if isinstance(operation, Sum):
            self.places[slots, 0] = self.stored(operation.arguments[0][wanted]) + np.arange(
                len(slots)
            )
        elif isinstance(operation, Pairs):
            places, factors = self._multiples(
                Rows.joined(*(r[wanted] for r in operation.arguments))
            )
            self.places[slots], self.factors[slots] = (
                places.reshape(2, -1).T,
                factors.reshape(2, -1).prod(0),
            )
        elif isinstance(operation, Function):
            arguments = [self._exactly(rows[wanted]) for rows in operation.arguments]
            self.places[slots, 0] = self.assembler.function(operation.name, arguments) + np.arange(
                len(slots)
            )
        elif isinstance(operation, Inverse | Eigen | Exponential):
            room = np.zeros(operation.count - sum(map(len, operation.arguments)))
            first = self.stored(Rows.joined(*operation.arguments, Rows.of_constants(room)))
            kind, size = _IN_PLACE[type(operation)], 2 * operation.n**2
            more = operation.count > size if kind == EXPONENTIAL else wanted[0] < size
            self.assembler.in_place(kind, first, operation.n, more)
            self.places[slots, 0] = first + wanted
        elif isinstance(operation, Repulsion):
            given = self.stored(*operation.arguments), len(*operation.arguments)
            self.places[slots, 0] = self.assembler.repulsion(*given, operation.gradient) + wanted
        elif isinstance(operation, Product):
            m, _, n = operation.sizes
            few = len(wanted) <= operation.parts * max(m, n) * (min(m, n) > 2)
            few |= len(wanted) <= min(m * n / _FEW, _FEW * max(m, n))
            (self._entries if few else self._product)(operation, wanted)

    def stored(self, rows: Rows) -> int:
        """Store these rows, and return the first of the machine's slots that hold them."""
        weights = rows.weights * self.factors[rows.slots]
        present = self.factors[rows.slots] != 0
        terms = rows.owners[present], self.places[rows.slots[present]], weights[present]
        return self.assembler.sum(len(rows), *terms)

    def _plain(self, rows: Rows) -> tuple[NDArray[np.bool_], Indices, Array]:
        """Which rows are a multiple of one of the machine's slots; that slot, and the factor."""
        firsts = rows.starts[:-1].clip(max=len(rows.slots) - 1)
        if not len(rows.slots):
            return np.ones(len(rows), bool), np.zeros(len(rows), np.int64), np.zeros(len(rows))
        slots = rows.slots[firsts]
        plain = (rows.lengths == 1) & (self.places[slots, 1] == 0)
        return plain, self.places[slots, 0], rows.weights[firsts] * self.factors[slots]

    def _exactly(self, rows: Rows) -> Indices:
        """A slot for each row."""
        plain, places, factors = self._plain(rows)
        others = np.flatnonzero(~plain | (factors != 1))
        places[others] = self._distinct(rows[others])
        return places

    def _multiples(self, rows: Rows) -> tuple[Indices, Array]:
        """A slot and a factor for each row."""
        plain, places, factors = self._plain(rows)
        own = rows[others := np.flatnonzero(~plain | (factors == 0))]
        leading = np.append(own.weights, 1)[own.starts[:-1]]
        factors[others] = np.where(np.isfinite(leading) & (leading != 0), leading, 1)
        places[others] = self._distinct(own.scaled(1 / factors[others]))
        return places, factors

    def _distinct(self, rows: Rows) -> Indices:
        """Equal rows share a slot, as the two halves of a Hermitian matrix do."""
        if not len(rows):
            return np.zeros(0, np.int64)
        bits: Any = rows.weights.view(np.uint64)
        for word in (rows.slots.astype(np.uint64), 0, 0):
            bits = (bits ^ bits >> 31) * np.uint64(0xBF58476D1CE4E5B9) + word
        hashes = np.diff(np.append(np.uint64(0), bits.cumsum())[rows.starts])
        keys = hashes.tolist()
        if new := {key: row for row, key in enumerate(keys) if key not in self.kept}:
            first = self.stored(rows[np.array(list(new.values()))])
            self.kept.update(zip(new, range(first, first + len(new)), strict=True))
        return np.array([self.kept[key] for key in keys])

    def _operand(self, rows: Rows, m: int, parts: int) -> tuple[int, complex]:
        """Where a matrix lies, and by what that must be multiplied."""
        plain, places, factors = self._plain(rows)
        if (
            plain.all()
            and (np.diff(places) == 1).all()
            and (factors == factors[0]).all()
            and factors[0]
        ):
            return int(places[0]), factors[0]
        samples = self.tape.matrix_samples(rows, m, parts)
        if known := self.operands.find(samples):
            return known
        self.operands.add(samples, first := self.stored(rows))
        return first, 1

    def _product(self, product: Product, wanted: Indices) -> None:
        """Lower a matrix product.

        One that is only ever used in a fixed sum with an earlier one is added to that.
        """
        (m, k, n), parts, (a, b) = product.sizes, product.parts, product.arguments
        own = slice(product.first, product.first + product.count)
        uses = as_matrices(self.uses[own], m, parts)
        known = None if product.symmetry else self.sums.find(uses)
        if not (known or product.symmetry) and (known := self.sums.find(adjoint(uses))):
            pairs = (b, (k, n)), (a, (m, k))
            a, b = (Value.from_rows(self.tape, *p, parts).adjoint().to_rows(parts) for p in pairs)
            m, n = n, m
        (left, factor), (right, other) = self._operand(a, m, parts), self._operand(b, k, parts)
        factor *= other * (known[1].conjugate() if known else 1)
        sizes, into = (m, k, n), known and known[0]
        first = self.assembler.product(left, right, sizes, parts, factor, product.symmetry, into)
        if known:
            self.factors[own] = 0
            return
        self.places[own, 0] = first + np.arange(product.count)
        if product.symmetry:
            self.operands.add(as_matrices(self.tape.samples[own], m, parts), first)
        else:
            self.sums.add(uses, first)

    def _entries(self, product: Product, wanted: Indices) -> None:
        """Compute only these entries of a product, as sums of pairs.

        That is how a trace takes its last product.
        """
        (_, k, n), parts = product.sizes, product.parts
        entry, part = np.divmod(wanted[:, None, None], parts)
        (i, j), t, side = np.divmod(entry, n), np.arange(k)[:, None], np.arange(parts)
        picks = np.broadcast_arrays((i * k + t) * parts + side, (t * n + j) * parts + (side ^ part))
        rows = (each[own.ravel()] for each, own in zip(product.arguments, picks, strict=True))
        places, factors = self._multiples(Rows.joined(*rows))
        signs = np.broadcast_to(np.where(side > part, -1, 1), picks[0].shape).ravel()
        terms = places.reshape(2, -1).T, factors.reshape(2, -1).prod(0) * signs
        first = self.assembler.sum(len(wanted), np.arange(len(wanted)).repeat(k * parts), *terms)
        self.places[product.first + wanted, 0] = first + np.arange(len(wanted))
