"""The steps and constants of a user's function, as one call shows them.

Unlike the compiler's trace, this one takes any function. It follows the calls of torch as they are
written, and skips those of this package, which change with its releases.
"""

import hashlib
import sys
from collections.abc import Callable, Iterable, Iterator
from numbers import Number
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchmmc.runs.code_constants import constants_of_call

_READERS = {"item", "tolist", "numpy", "__array__", "equal", "allclose", "is_nonzero"}
_READERS |= {"__bool__", "__int__", "__float__", "__complex__", "__index__"}
_OURS = "given", "given"  # the label of a tensor that this package has made


class FormulaTrace(TorchFunctionMode):
    """It records the operations of one call.

    A step is known by its operation and its arguments, so names and their order do not count.

    Attributes:
        numbers: the scalars that torch was given.
        tensors: the constant ones, by their `id`.
        read: whether Python has read a tensor's values, so that the formula goes on unseen.
        beside: the numbers in the code that did so.
        raised: whether a call has ended in an error.
    """

    def __init__(self, function: Callable[[Tensor], Any], arguments: Iterable[Tensor]) -> None:
        super().__init__()
        self.numbers, self.tensors = set[float](), dict[int, Tensor]()
        self.read, self.beside, self.raised = False, set[float](), False
        self._labels, self._steps = WeakIdKeyDictionary(), set[tuple[str, str]]()
        for argument in map(torch.clone, arguments):
            self._labels[argument] = _OURS
            try:
                with self:
                    function(argument)
            except Exception:  # far from the start, a user's code may refuse
                self.raised = True

    def digest(self) -> bytes:
        """A hash of the trace.

        It has the scalars in their places, unless they may come from tensors and be rounded.
        """
        return bytes.fromhex(_hash(sorted({step[self.read] for step in self._steps})))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, caller = getattr(func, "__name__", ""), _users_code()
        name = func.__self__.__name__ if name == "__get__" else name
        result = func(*args, **(kwargs or {}))
        if caller and name in _READERS:
            self.read, self.beside = True, self.beside | constants_of_call(caller)
        written = list(_tensors(args[0] if name == "__setitem__" else result))
        if written and caller:
            parts = self._described([name, args, sorted((kwargs or {}).items())])
            pairs = [part if isinstance(part, tuple) else (part, part) for part in parts]
            full, bare = map(_hash, zip(*pairs, strict=True))
            self._steps.add((full, bare))
        for number, tensor in enumerate(written):
            self._labels[tensor] = (f"{full}.{number}", f"{bare}.{number}") if caller else _OURS
        return result

    def _described(self, value: Any) -> Iterator[str | tuple[str, str]]:
        """An argument as text, with its scalars and without."""
        if isinstance(value, list | tuple | slice):
            items = (value.start, value.stop, value.step) if isinstance(value, slice) else value
            yield "("
            for item in items:
                yield from self._described(item)
            yield ")"
        elif isinstance(value, Tensor) and value in self._labels:
            yield self._labels[value]
        elif isinstance(value, Tensor | np.ndarray):
            constant = value if isinstance(value, Tensor) else torch.tensor(value)
            self.tensors[id(constant)] = constant
            yield "constant"
        elif isinstance(value, Number):
            number = complex(value)  # type: ignore[call-overload]
            self.numbers |= {number.real, number.imag}
            yield f"{number:.10g}", "number"
        elif value is None or value is ... or isinstance(value, str | torch.dtype):
            yield "device" if str(value).startswith(("cpu", "cuda")) else str(value)
        else:
            yield "device" if isinstance(value, torch.device) else type(value).__name__


def _users_code() -> FrameType | None:
    """The code that has called torch, unless it belongs to this package."""
    frame: FrameType | None = sys._getframe(2)
    while frame and (package := frame.f_globals.get("__name__", "").partition(".")[0]) == "torch":
        frame = frame.f_back
    return frame if frame and package != "torchmmc" else None


def _tensors(result: Any) -> Iterator[Tensor]:
    for item in result if isinstance(result, list | tuple) else [result]:
        if isinstance(item, Tensor):
            yield item


def _hash(parts: Iterable[str]) -> str:
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]
