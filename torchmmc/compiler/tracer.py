"""Following a function of torch through one call, to write its formula on a tape.

The function runs as usual, on real tensors. Beside each storage that depends on the input, the
tracer keeps a row for each real number in it. So views and writes in place need no care: a tensor's
strides say which rows it has. Whatever could let Python see such a number ends the trace.
"""

import itertools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchmmc.compiler.operations import BRANCHED, CONDITIONS, OPERATIONS, REARRANGING
from torchmmc.compiler.rows import Indices, NotCompiled, Rows
from torchmmc.compiler.tape import TOO_LARGE, Tape
from torchmmc.compiler.values import Real, Value

log = logging.getLogger("torchmmc")

# Limits on the size, since one on the time would make runs differ. Each is worth some 15 seconds.
_MOST_CALLS, _MOST_ENTRIES = 10_000, 2**24
_BRANCHES = "it reads the value of a tensor in Python, as an `if` or `.item()` does"
_READERS = ("_local_scalar_dense", "is_nonzero", "equal", "allclose")
_LEAKS = {"tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "storage"}
_LEAKS |= {"__reduce_ex__", "__deepcopy__", "__repr__", "__format__", "apply_", "map_"}
_LEAKS |= {"item", "__bool__", "__int__", "__float__", "__complex__", "__index__"}
_OF_SHAPE_ALONE = ("zeros", "ones", "full", "empty", "empty_strided")


def traced(function: Callable[[Tensor], Tensor], example: Tensor) -> tuple[Tape, Rows]:
    """The tape and the results, as functions of the entries of a real tensor like `example`."""
    survey = _Survey()
    survey.run(function, example)
    if survey.calls > _MOST_CALLS / 8 or survey.entries > _MOST_ENTRIES / 8:
        log.info("tracing the action, which is large: up to half a minute")
    tracer = _Tracer(Tape(example.numel()))
    return tracer.tape, tracer.read(tracer.run(function, example)).to_rows(1)


def _key(tensor: Tensor) -> int:
    with torch._C.DisableTorchFunction():
        return int(tensor.untyped_storage()._cdata)


def _tensors(tree: Any) -> list[Tensor]:
    if isinstance(tree, list | tuple):
        return [tensor for item in tree for tensor in _tensors(item)]
    return [tree] if isinstance(tree, Tensor) else []


def _places(tensor: Tensor) -> Indices:
    """The places of a tensor's entries in its storage."""
    places = np.array(tensor.storage_offset())
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        places = places[..., None] + stride * np.arange(size)
    return places


class _Watch(TorchFunctionMode):
    """It catches the ways out of torch that the dispatcher does not see."""

    def __init__(self, tracer: "_Survey") -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracer, given = self.tracer, [*args, *(kwargs or {}).values()]
        leaks = getattr(func, "__name__", "") in _LEAKS and any(
            map(tracer.depends, _tensors(args[:1]))
        )
        lifts = tracer.lifts
        result = None if leaks else func(*args, **(kwargs or {}))
        # A call that makes a tensor from a list of tensors has read them number by number.
        lists = [x for x in given if isinstance(x, list | tuple)] * (tracer.lifts > lifts)
        if leaks or any(map(tracer.depends, _tensors(lists))):
            tracer.refusal = NotCompiled(_BRANCHES)
            raise tracer.refusal
        return result


class _Survey(TorchDispatchMode):
    """A quick first pass over a formula.

    It only notes what depends on the input, and so refuses quickly what a trace would.

    Attributes:
        contents: the storages that depend on the input. `_Tracer` has their rows here.
        own: the storages that the call has made. They are kept, so that no key comes twice.
        lifts: how many tensors it has made from Python's data.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls = self.entries = self.lifts = 0
        self.contents: dict[int, Rows | None] = {}
        self.own: dict[int, Tensor] = {}
        self.refusal: NotCompiled | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """False, or else torch imports its own compiler, which takes seconds."""
        return False

    def run(self, function: Callable[[Tensor], Tensor], example: Tensor) -> Tensor:
        example = example.clone(memory_format=torch.contiguous_format)
        self.own[_key(example)], self.contents[_key(example)] = example, self.inputs()
        try:
            with torch.inference_mode(False), torch.no_grad(), _Watch(self), self:
                return function(example)
        finally:
            if self.refusal:  # even if the function has caught it
                raise self.refusal

    def inputs(self) -> Rows | None:
        return None

    def depends(self, tensor: Tensor) -> bool:
        return tensor.layout == torch.strided and _key(tensor) in self.contents

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__.removesuffix("_")
        try:
            with torch._C.DisableTorchFunction():
                return self._follow(func, name, args, kwargs or {})
        except NotCompiled as refusal:
            self.refusal = refusal
        except (TypeError, ValueError, IndexError, KeyError, NotImplementedError):
            self.refusal = NotCompiled(f"it uses {name.strip('_').removesuffix('_ex')}")
        raise self.refusal

    def _follow(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise NotCompiled("it draws random numbers")
        writes = func._schema.is_mutable and torch.Tag.inplace_view not in func.tags
        given = _tensors([args, list(kwargs.values())])
        written = _tensors(kwargs.get("out", args[:1])) if writes else []
        if any(_key(tensor) not in self.own for tensor in written):
            raise NotCompiled("it changes a tensor that outlives the call")
        of_shape = name.removeprefix("new_").removesuffix("_like") in _OF_SHAPE_ALONE
        follows = any(map(self.depends, given)) and not of_shape and name != "_linalg_check_errors"
        if follows and name in _READERS:
            raise NotCompiled(_BRANCHES)
        if follows and func is torch.ops.aten.view.dtype:
            raise TypeError
        keys = {key: value for key, value in kwargs.items() if key != "out"}
        operands = self.operands(name, args, keys, written) if follows and writes else None

        self.lifts += name == "lift_fresh"
        result = func(*args, **kwargs)
        results = written or _tensors(result)
        viewed = {_key(tensor) for tensor in given if tensor.layout == torch.strided}
        fresh = [x for x in results if _key(x) not in viewed or name == "lift_fresh"]
        self.own |= {_key(tensor): tensor for tensor in fresh}
        if follows and (writes or fresh or not results):
            if not any(name in table for table in (OPERATIONS, BRANCHED, CONDITIONS, REARRANGING)):
                raise KeyError(name)
            self.calls += 1
            self.entries += sum(x.numel() * (1 + x.is_complex()) for x in results)
            if self.calls > _MOST_CALLS or self.entries > _MOST_ENTRIES:
                raise NotCompiled(TOO_LARGE)
            self.note(name, operands or self.operands(name, args, keys, []), results)
        return result

    def operands(self, name: str, args: Any, kwargs: dict[str, Any], written: list[Tensor]) -> Any:
        """An operation's arguments, taken before it changes them in place."""
        others = [
            argument for k, argument in enumerate(args) if k not in REARRANGING.get(name, [k])
        ]
        if any(map(self.depends, _tensors(others))):
            raise NotCompiled("it takes indices or a mask from the values of a tensor")
        return args, kwargs

    def note(self, name: str, operands: Any, results: list[Tensor]) -> None:
        self.contents |= {_key(tensor): None for tensor in results}


class _Tracer(_Survey):
    """It writes each operation of torch on the tape.

    A storage's `contents` are None if it holds a result that the tape does not have.
    """

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape

    def inputs(self) -> Rows:
        return self.tape.inputs

    def operands(self, name: str, args: Any, kwargs: dict[str, Any], written: list[Tensor]) -> Any:
        def converted(argument: Any) -> Any:
            if isinstance(argument, list | tuple):
                return [converted(item) for item in argument]
            return self.read(argument) if isinstance(argument, Tensor) else argument

        values = [
            converted(a) if k in REARRANGING.get(name, [k]) else a for k, a in enumerate(args)
        ]
        operands = values, {key: converted(value) for key, value in kwargs.items()}
        for tensor in written:
            if not self.depends(tensor):  # the rest of its storage keeps its constants
                whole = tensor.new_empty(0).set_(tensor.untyped_storage())
                self.write(whole, self.read(whole))
        return operands

    def note(self, name: str, operands: Any, results: list[Tensor]) -> None:
        values = self._apply(name, operands[0], operands[1], results[0])
        for tensor, value in itertools.zip_longest(results, values):
            if value:
                self.write(tensor, value)
            else:
                super().note(name, operands, [tensor])

    def _apply(self, name: str, args: Any, kwargs: Any, result: Tensor) -> tuple[Value | None, ...]:
        if name in REARRANGING:
            return (self._rearranged(name, args, kwargs),)
        if result.dtype == torch.float32:  # as a mask times a number is
            args = [float(np.float32(a)) if isinstance(a, float) else a for a in args]
        if name in BRANCHED:
            return (BRANCHED[name](*args, **kwargs, is_complex=result.is_complex()),)
        if result.dtype == torch.bool and name not in ("where", "masked_fill", "fill", "zero"):
            return (CONDITIONS[name](*args, **kwargs),)
        if not (result.is_floating_point() or result.is_complex() or name in ("sum", "where")):
            raise TypeError
        values = OPERATIONS[name](*args, **kwargs)
        return values if isinstance(values, tuple) else (values,)

    def _rearranged(self, name: str, args: Any, kwargs: dict[str, Any]) -> Value:
        """The result of an operation that only moves entries.

        torch itself moves the entries' numbers about. Number 0 is a zero.
        """
        if args[{"constant_pad_nd": 2, "index_put": 3}.get(name, len(args)) :] not in ([], [0]):
            raise TypeError  # it fills with another number, or adds
        sources = [Value.constant(self.tape, [0.0])]

        def numbered(argument: Any) -> Any:
            if isinstance(argument, list):
                return [numbered(item) for item in argument]
            if not isinstance(argument, Value):
                return argument.cpu() if isinstance(argument, Tensor) else argument
            first = sum(source.re.index.size for source in sources)
            sources.append(argument)
            return torch.from_numpy(first + np.arange(argument.re.index.size)).view(argument.shape)

        numbers = getattr(torch.ops.aten, name)(*map(numbered, args), **kwargs)
        return Value.concatenated(sources)[numbers.numpy()]

    def read(self, tensor: Tensor) -> Value:
        if not self.depends(tensor):
            self.tape.charge(4 * tensor.numel())
            dense = tensor.detach().to_dense().resolve_conj().resolve_neg()
            return Value.constant(self.tape, dense.cpu().numpy())
        if (rows := self.contents[_key(tensor)]) is None:
            raise NotCompiled("it uses the indices or factors that an operation gives on the side")
        places = _places(tensor)
        value = Value(Real(self.tape, rows, places))
        if tensor.is_complex():
            value = Value.of(*(Real(self.tape, rows, np.asarray(2 * places + k)) for k in (0, 1)))
        value = value.conj() if tensor.is_conj() else value
        return -value if tensor.is_neg() else value

    def write(self, tensor: Tensor, value: Value) -> None:
        value = value.conj() if tensor.is_conj() else value
        parts = 1 + tensor.is_complex()
        rows = (-value if tensor.is_neg() else value).to_rows(parts)
        places = (parts * _places(tensor)[..., None] + np.arange(parts)).ravel()
        if len(rows) != len(places):
            raise ValueError
        size = parts * tensor.untyped_storage().nbytes() // tensor.element_size()
        if size != len(places) or not tensor.is_contiguous():
            old = self.contents.get(_key(tensor)) or Rows.of_constants(np.zeros(size))
            self.tape.charge(size)
            rows = old.with_rows(places, rows)
        self.contents[_key(tensor)] = rows
