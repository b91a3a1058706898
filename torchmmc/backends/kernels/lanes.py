"""Vectors for Numba that hold one number of each of eight chains.

An array in lanes has the chains as its last axis, and a *slot* is one row of it. Vectors have the
usual arithmetic, with each other and with scalars. Every operation rounds as written, so a chain's
result depends neither on its neighbours nor on what the compiler makes of a loop.

The machine's slots may also be `Narrow`, with four lanes, two or one, so that threads can share
eight chains. That changes no result either.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

LANES = 8
_REGISTER_BITS = 256
STRIP_BITS = 4 * _REGISTER_BITS
DOUBLES = _REGISTER_BITS // 64  # in a register

Slots = NDArray[Any]
intrinsic: Any = extending.intrinsic  # its functions are called without their first argument


def zeros(count: int, dtype: DTypeLike, lanes: int = LANES, first: int | None = None) -> Slots:
    """So many slots, which begin on a line of the cache. With `first`, only so many are zero."""
    raw = np.empty(count * lanes + 16, dtype)
    skipped = -raw.__array_interface__["data"][0] % 64 // raw.itemsize
    slots = raw[skipped : skipped + count * lanes].reshape(count, lanes)
    slots[:first] = 0
    return slots


def zeros_each(dtype: DTypeLike, *counts: int, lanes: int = LANES) -> list[Slots]:
    """Several arrays of `zeros`, from one allocation."""
    slots, ends = zeros(sum(counts), dtype, lanes), itertools.accumulate(counts, initial=0)
    return [slots[first:last] for first, last in itertools.pairwise(ends)]


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


class Narrow(types.Array):
    """Slots whose number of lanes is a part of their type."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(dtype, 2, "C", name=f"Narrow({dtype}, {lanes})")

    @property
    def key(self) -> Any:
        return self.dtype, self.lanes

    @property
    def mangling_args(self) -> Any:
        """The linker tells types apart by these."""
        return "Narrow", self.key

    def __repr__(self) -> str:
        """The cache tells types apart by this."""
        return self.name

    def copy(self, *_: Any, **__: Any) -> Any:
        """The type of a slice, which must be a range of slots."""
        return self


register_model(Narrow)(models.ArrayModel)


def _lanes(array: Any) -> int:
    return array.lanes if isinstance(array, Narrow) else LANES


def _register(array: Any) -> Vector:
    return Vector(array.dtype, min(_lanes(array), _REGISTER_BITS // array.dtype.bitwidth))


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _converted(context: Any, builder: Any, value: Any, given: Any, kind: Vector) -> Any:
    """A scalar in every lane, or a vector in another precision."""
    wanted = context.get_value_type(kind)
    if not isinstance(given, Vector):
        scalar = context.cast(builder, value, given, kind.dtype)
        first = builder.insert_element(wanted(None), scalar, ir.IntType(32)(0))
        everywhere = ir.VectorType(ir.IntType(32), kind.count)(None)
        return builder.shuffle_vector(first, wanted(None), everywhere)
    if given == kind:
        return value
    widens = given.dtype.bitwidth < kind.dtype.bitwidth
    return (builder.fpext if widens else builder.fptrunc)(value, wanted)


def _widest(kinds: Any) -> Vector | None:
    vectors = [kind for kind in kinds if isinstance(kind, Vector)]
    return max(vectors, key=lambda kind: kind.dtype.bitwidth, default=None)


def _elementwise(build: Callable[..., Any]) -> Callable[..., Any]:
    """Code that gives `build` all arguments as vectors of the widest type among them."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, pairs = _widest(signature.args), zip(values, signature.args, strict=True)
        assert kind
        return build(builder, *(_converted(context, builder, *pair, kind) for pair in pairs))

    return code


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda context: lambda a, b: _widest((a, b)))
    code = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b))
    for pair in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(operation, *pair)(code)


for _name in ("add", "sub", "mul", "truediv"):
    for _operation in (_name, "i" + _name):
        _define(getattr(operator, _operation), "f" + _name.removeprefix("true"))


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    signature = ir.FunctionType(kind, [kind] * len(values))
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


@intrinsic
def plus(_: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b, fused where the processor can."""
    code = _elementwise(lambda builder, total, a, b: _call(builder, "fmuladd", a, b, total))
    return _widest((total, a, b))(total, a, b), code  # type: ignore[misc]


@intrinsic
def minus(_: Any, total: Any, a: Any, b: Any) -> Any:
    """total − a b."""
    code = _elementwise(lambda builder, t, a, b: _call(builder, "fmuladd", builder.fneg(a), b, t))
    return _widest((total, a, b))(total, a, b), code  # type: ignore[misc]


@intrinsic
def root(_: Any, a: Any) -> Any:
    return a(a), _elementwise(lambda builder, a: _call(builder, "sqrt", a))


@intrinsic
def magnitude(_: Any, a: Any) -> Any:
    return a(a), _elementwise(lambda builder, a: _call(builder, "fabs", a))


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Choose between two vectors by a comparison in each lane. NaN is not less."""
    code = _elementwise(lambda own, a, b, x, y: own.select(own.fcmp_ordered("<", a, b), x, y))
    return _widest((a, b, then, otherwise))(a, b, then, otherwise), code  # type: ignore[misc]


@intrinsic
def any_less(_: Any, a: Any, b: Any) -> Any:
    def build(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(a, b), _elementwise(build)


@intrinsic
def widened(_: Any, a: Any) -> Any:
    """A vector in double precision."""
    kind = Vector(types.float64, a.count)
    return kind(a), lambda context, builder, _, own: _converted(context, builder, own[0], a, kind)


def _shuffled(vector: Any, places: list[int]) -> Any:
    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        mask = ir.VectorType(ir.IntType(32), len(places))(places)
        return builder.shuffle_vector(values[0], builder.fneg(values[0]), mask)

    return Vector(vector.dtype, len(places)), code


@intrinsic
def repeated(_: Any, a: Any, like: Any) -> Any:
    """A slot's vector, repeated to the length of `like`."""
    kind, code = _shuffled(a, [k % a.count for k in range(like.count)])
    return kind(a, like), code


@intrinsic
def times_i(_: Any, a: Any, array: Any) -> Any:
    """i times the complex numbers in a vector of several slots of this array."""
    lanes = _lanes(array)
    places = [k - lanes if k // lanes % 2 else a.count + k + lanes for k in range(a.count)]
    kind, code = _shuffled(a, places)
    return kind(a, array), code


@intrinsic
def filled(_: Any, like: Any, number: Any) -> Any:
    """A vector of the type of `like`, with this number in every lane."""
    return like(like, number), _elementwise(lambda builder, like, number: number)


def _address(context: Any, builder: Any, kind: Any, values: Any, item: Any, step: int) -> Any:
    """The address of an item. Its index counts so many numbers, or else items."""
    data, index = context.make_array(kind)(context, builder, values[0]).data, values[1]
    place = builder.mul(index, index.type(step or getattr(item, "count", 1)))
    return builder.bitcast(builder.gep(data, [place]), context.get_value_type(item).as_pointer())


def _loading(array: Any, item: Any, step: int = 0) -> Any:
    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        # Loops over slots are short. Unrolled, they start more slowly and take long to compile.
        builder.function.attributes.add("optsize")
        return builder.load(_address(context, builder, array, values, item, step), align=4)

    return (item(array, types.int64), code) if array.layout == "C" else None


@intrinsic
def load(_: Any, array: Any, slot: Any) -> Any:
    return _loading(array, Vector(array.dtype, _lanes(array)))


@intrinsic
def load_pair(_: Any, array: Any, slot: Any) -> Any:
    """Load two slots as one vector: the parts of a complex number."""
    return _loading(array, Vector(array.dtype, 2 * _lanes(array)), _lanes(array))


@intrinsic
def load_strip(_: Any, array: Any, slot: Any) -> Any:
    """Load as many slots as fill four registers."""
    return _loading(array, Vector(array.dtype, STRIP_BITS // array.dtype.bitwidth), _lanes(array))


@intrinsic
def strip_slots(_: Any, array: Any) -> Any:
    """How many slots that is, as a constant."""
    count = STRIP_BITS // array.dtype.bitwidth // _lanes(array)
    return types.int64(array), lambda context, *_: context.get_constant(types.int64, count)


@intrinsic
def load_from(_: Any, array: Any, index: Any) -> Any:
    """Load eight numbers from array.flat[index] on."""
    return _loading(array, Vector(array.dtype), 1)


@intrinsic
def load_register(_: Any, array: Any, index: Any) -> Any:
    """Load one register. Eight lanes in double precision fill two, which `index` counts."""
    return _loading(array, _register(array))


@intrinsic
def registers(_: Any, array: Any) -> Any:
    """How many registers a slot of this array fills, as a constant."""
    count = _lanes(array) // _register(array).count
    return types.int64(array), lambda context, *_: context.get_constant(types.int64, count)


@intrinsic
def rounding(_: Any, array: Any) -> Any:
    """The relative rounding error of this array's numbers, as a constant."""
    error = float(np.finfo(array.dtype.name).eps) / 2
    return types.float64(array), lambda context, *_: context.get_constant(types.float64, error)


@intrinsic
def entry(_: Any, array: Any, index: Any) -> Any:
    """array.flat[index], without the test for a negative index."""
    return _loading(array, array.dtype)


def _storing(array: Any, value: Any, step: int) -> Any:
    item = Vector(array.dtype, value.count)

    def code(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = _address(context, builder, array, values, item, step)
        builder.store(_converted(context, builder, values[2], value, item), address, align=4)

    return (types.void(array, types.int64, value), code) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a slot or a register in the array's precision. `index` counts such vectors."""
    return _storing(array, value, 0)


@intrinsic
def store_slots(_: Any, array: Any, slot: Any, value: Any) -> Any:
    """Store a pair or a strip."""
    return _storing(array, value, _lanes(array))


@intrinsic
def store_from(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a vector from array.flat[index] on."""
    return _storing(array, value, 1)
