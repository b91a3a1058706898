"""Tensors whose entries are rows of a tape, with NumPy's arithmetic and broadcasting."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from torchmmc.compiler.rows import Indices, Rows
from torchmmc.compiler.tape import Tape


@dataclass(frozen=True, eq=False)
class Real:
    """A real tensor of rows. `index` has the tensor's shape, and the row of each entry."""

    tape: Tape
    rows: Rows
    index: Indices

    @classmethod
    def of(cls, tape: Tape, rows: Rows, shape: Sequence[int] = (-1,)) -> Self:
        real = cls(tape, rows, np.arange(len(rows)).reshape(shape))
        vars(real)["flat"] = rows
        return real

    @classmethod
    def constant(cls, tape: Tape, values: ArrayLike) -> Self:
        array = np.asarray(values, np.float64)
        return cls.of(tape, Rows.of_constants(array.ravel()), array.shape)

    @classmethod
    def concatenated(cls, parts: Sequence["Real"]) -> Self:
        """All entries of these tensors, along one axis."""
        return cls.of(parts[0].tape, Rows.joined(*(part.flat for part in parts)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @functools.cached_property
    def flat(self) -> Rows:
        return self.tape.picked(self.rows, self.index.ravel())

    def rearranged(self, function: Callable[[Indices], Any]) -> "Real":
        return Real(self.tape, self.rows, np.asarray(function(self.index)))

    def expanded(self, shape: Sequence[int]) -> "Real":
        return self if self.shape == shape else self.rearranged(lambda i: np.broadcast_to(i, shape))

    def _with(self, *others: "Real | float") -> tuple[tuple[int, ...], list[Rows]]:
        every = [x if isinstance(x, Real) else Real.constant(self.tape, x) for x in (self, *others)]
        shape = np.broadcast_shapes(*(x.shape for x in every))
        return shape, [x.expanded(shape).flat for x in every]

    def __add__(self, other: "Real | float") -> "Real":
        shape, parts = self._with(other)
        terms = (
            np.concatenate([getattr(p, n) for p in parts]) for n in ("owners", "slots", "weights")
        )
        return Real.of(self.tape, self.tape.summed(len(parts[0]), *terms), shape)

    def __mul__(self, other: "Real | float") -> "Real":
        if not isinstance(other, Real) and 0 < abs(other) < math.inf:
            rows = self.flat
            return Real.of(
                self.tape, Rows(rows.starts, rows.slots, rows.weights * other), self.shape
            )
        shape, parts = self._with(other)
        return Real.of(self.tape, self.tape.multiplied(*parts), shape)

    def __neg__(self) -> "Real":
        return self * -1

    def __sub__(self, other: "Real | float") -> "Real":
        return self + -other

    def __truediv__(self, other: "Real") -> "Real":
        if other.flat.constant().all():
            return self * Real.constant(self.tape, 1 / other.flat.offsets().reshape(other.shape))
        if other.index.size < self.index.size:  # as a common factor, it keeps a matrix's symmetry
            return self * Real.constant(self.tape, 1).apply("divide", other)
        return self.apply("divide", other)

    def apply(self, name: str, *others: "Real | float") -> "Real":
        """One of the machine's functions, with this as its first argument."""
        shape, parts = self._with(*others)
        return Real.of(self.tape, self.tape.function(name, *parts), shape)

    def select(self, then: "Real | float", otherwise: "Real | float") -> "Real":
        """Choose between two tensors by this one, which holds ones and zeros."""
        if not self.flat.constant().all():
            return self.apply("select", then, otherwise)
        shape, (flags, *choices) = self._with(then, otherwise)
        picks = np.arange(len(flags)) + len(flags) * (flags.offsets() == 0)
        return Real(self.tape, Rows.joined(*choices), picks.reshape(shape))

    def gathered(self, places: Indices, shape: Sequence[int]) -> "Real":
        """A tensor of this shape, in which each entry is added at its place."""
        rows, owners = self.flat, np.broadcast_to(places, self.shape).ravel()
        terms = owners[rows.owners], rows.slots, rows.weights
        return Real.of(self.tape, self.tape.summed(math.prod(shape), *terms), shape)


@dataclass(frozen=True, eq=False)
class Value:
    """A real or a complex tensor."""

    re: Real
    im: Real | None = None

    @classmethod
    def of(cls, re: Real, im: Real | None) -> Self:
        return cls(re, im if im and len(im.flat.slots) else None)

    @classmethod
    def constant(cls, tape: Tape, values: ArrayLike) -> Self:
        array = np.asarray(values)
        imaginary = Real.constant(tape, array.imag) if np.iscomplexobj(array) else None
        return cls.of(Real.constant(tape, array.real), imaginary)

    @classmethod
    def from_rows(cls, tape: Tape, rows: Rows, shape: Sequence[int], parts: int) -> Self:
        index = np.arange(len(rows)).reshape(*shape, parts)
        return cls.of(*(Real(tape, rows, index[..., k]) if k < parts else None for k in range(2)))  # type: ignore[arg-type]

    @classmethod
    def concatenated(cls, parts: Sequence["Value"]) -> Self:
        real = Real.concatenated([part.re for part in parts])
        imaginary = any(part.im for part in parts) and Real.concatenated([p.imag for p in parts])
        return cls(real, imaginary or None)

    def to_rows(self, parts: int) -> Rows:
        """The entries as rows. With two `parts`, each gives its real and imaginary part."""
        if parts == 1:
            return self.re.flat
        order = np.arange(2 * self.re.index.size).reshape(2, -1).T.ravel()
        return Rows.joined(self.re.flat, self.imag.flat)[order]

    @property
    def tape(self) -> Tape:
        return self.re.tape

    @property
    def shape(self) -> tuple[int, ...]:
        return self.re.shape

    @property
    def imag(self) -> Real:
        return self.im or Real.constant(self.tape, 0).expanded(self.shape)

    @property
    def real(self) -> Real:
        """The value as a `Real`, for functions that take no complex numbers."""
        if self.im:
            raise TypeError("complex")
        return self.re

    def numbers(self) -> Any:
        """Its entries as an array, if they are all constant."""
        if not all(part.flat.constant().all() for part in (self.re, self.imag)):
            return None
        real = self.re.flat.offsets()
        return (real + 1j * self.im.flat.offsets() if self.im else real).reshape(self.shape)

    def each(self, function: Callable[[Real], Real]) -> "Value":
        """Apply a function that is linear over the real numbers."""
        return Value(function(self.re), self.im and function(self.im))

    def rearranged(self, function: Callable[[Indices], Any]) -> "Value":
        return self.each(lambda part: part.rearranged(function))

    def __getitem__(self, key: Any) -> "Value":
        return self.rearranged(lambda index: index[key])

    def reshaped(self, *shape: int) -> "Value":
        return self.rearranged(lambda index: index.reshape(shape))

    def expanded(self, shape: Sequence[int]) -> "Value":
        return self.each(lambda part: part.expanded(shape))

    def transposed(self) -> "Value":
        return self.rearranged(lambda index: index.swapaxes(-1, -2))

    def conj(self) -> "Value":
        return Value(self.re, self.im and -self.im)

    def adjoint(self) -> "Value":
        return self.conj().transposed()

    def lifted(self, other: "Value | ArrayLike") -> "Value":
        return other if isinstance(other, Value) else Value.constant(self.tape, other)

    def __add__(self, other: "Value | complex") -> "Value":
        other = self.lifted(other)
        re, im = (
            self.re + other.re,
            self.im + other.im if self.im and other.im else self.im or other.im,
        )
        return Value.of(re, im and im.expanded(re.shape))

    def __mul__(self, other: "Value | complex") -> "Value":
        if not isinstance(other, Value) and not other.imag:
            return self.each(lambda part: part * other.real)
        other = self.lifted(other)
        if not (self.im and other.im):
            real, mixed = (other.re, self) if self.im else (self.re, other)
            return mixed.each(lambda part: part * real)
        re = self.re * other.re - self.im * other.im
        return Value.of(re, self.re * other.im + self.im * other.re)

    def __neg__(self) -> "Value":
        return self * -1

    def __sub__(self, other: "Value | complex") -> "Value":
        return self + -other

    def __truediv__(self, other: "Value | complex") -> "Value":
        other = self.lifted(other)
        if other.im and (numbers := other.numbers()) is not None:
            return self * self.lifted(1 / numbers)
        if other.im:
            size = Value(other.modulus())
            return self * (other.conj() / size) / size
        return self.each(lambda part: part / other.re)

    def modulus(self) -> Real:
        return self.re.apply("hypot", self.imag)

    def squared_modulus(self) -> Real:
        return self.re * self.re + self.im * self.im if self.im else self.re * self.re

    def summed(self, axes: Sequence[int]) -> "Value":
        """The sum over some axes, which stay with a length of one."""
        reduced = {axis % max(len(self.shape), 1) for axis in axes}
        shape = [1 if axis in reduced else size for axis, size in enumerate(self.shape)]
        places = np.arange(math.prod(shape)).reshape(shape)
        return self.each(lambda part: part.gathered(places, shape))
