"""Addresses for Numba: of arrays, of functions and of tuples."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import alloca_once_value, gep_inbounds, unpack_tuple
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import lower_getattr_generic, models, register_model
from numba.np.arrayobj import populate_array

from torchmmc.backends.kernels.lanes import Narrow, intrinsic

ENDLESS = 2**40  # the length of an array whose end is not known
_WORD = ir.IntType(64)


def _array(context: Any, builder: Any, kind: Any, address: Any, lengths: list[Any]) -> Any:
    array, item = context.make_array(kind)(context, builder), _WORD(kind.dtype.bitwidth // 8)
    convert = builder.inttoptr if address.type == _WORD else builder.bitcast
    strides = [builder.mul(item, lengths[1]), item] if kind.ndim == 2 else [item]
    layout = {"shape": lengths, "strides": strides, "itemsize": item, "meminfo": None}
    return populate_array(array, convert(address, array.data.type), **layout)._getvalue()


@intrinsic
def array_at(_: Any, address: Any, like: Any, shape: Any) -> Any:
    """The array at an address, with the dtype of `like`."""
    kind = types.Array(like.dtype, len(shape), "C")

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _array(context, builder, kind, values[0], unpack_tuple(builder, values[2]))

    return kind(types.int64, like, types.unliteral(shape)), code


@intrinsic
def slots_at(_: Any, pointer: Any) -> Any:
    """The slots at a pointer to vectors."""
    kind = Narrow(pointer.dtype.dtype, pointer.dtype.count)
    lengths = [_WORD(ENDLESS), _WORD(kind.lanes)]
    return kind(pointer), lambda context, builder, _, own: _array(
        context, builder, kind, own[0], lengths
    )


@intrinsic
def in_single(_: Any, slots: Any) -> Any:
    """The same memory, as slots in single precision."""
    kind = Narrow(types.float32, slots.lanes)

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(slots)(context, builder, values[0]).data
        return _array(context, builder, kind, data, [_WORD(ENDLESS), _WORD(kind.lanes)])

    return kind(slots), code


@intrinsic
def call(_: Any, function: Any, first: Any, second: Any, third: Any) -> Any:
    """Call the C function at this address. It takes three words, and returns nothing."""

    def code(context: Any, builder: Any, _: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_WORD] * 3).as_pointer()
        builder.call(builder.inttoptr(values[0], kind), values[1:])

    return types.void(*[types.int64] * 4), code


class Reference(types.Type):
    """The address of a `NamedTuple`, whose fields are read as if it were the tuple itself."""

    def __init__(self, whole: Any) -> None:
        self.whole, self.instance_class = whole, whole.instance_class
        super().__init__(f"Reference({whole})")


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.whole).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:  # type: ignore[override]
        return kind.whole[kind.whole.fields.index(name)]


@lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, kind: Reference, value: Any, name: str) -> Any:
    return builder.load(gep_inbounds(builder, value, 0, kind.whole.fields.index(name)))


@intrinsic
def reference(_: Any, whole: Any) -> Any:
    """A `Reference` that lasts as long as the calling function.

    Numba hands a tuple on word by word. For hundreds of words that is slow to compile and to run.
    """
    return Reference(whole)(whole), lambda _, builder, __, own: alloca_once_value(builder, own[0])
