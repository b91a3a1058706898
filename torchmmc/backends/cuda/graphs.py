"""A force by torch, replayed from a CUDA graph: cuBLAS's products, without a call for each.

This serves what is not compiled, such as large matrices. A graph repeats the operations of one
call, so a function that looks at its values on the host cannot have one.
"""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmmc.errors import first_line

log = logging.getLogger("torchmmc")

_CALLS = 32  # with one shape, after which a graph is worth its making
_MOST_GRAPHS = 3  # each holds the memory of a call


class _Graph(NamedTuple):
    graph: Any
    given: Tensor
    result: Tensor


class Graphed:
    """A function of one tensor, which on CUDA gets a graph for each shape that it often meets.

    Attributes:
        fault: why it can have no graph, once that is known.
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function, self.fault = function, ""
        self._calls, self._graphs = Counter[Any](), dict[Any, _Graph]()

    @property
    def note(self) -> str:
        """What a summary adds to the reason why the action is not compiled."""
        if self.fault:
            return f"; and its force can have no CUDA graph ({self.fault})"
        return "; its force runs under a CUDA graph" if self._graphs else ""

    def __call__(self, x: Tensor) -> Tensor:
        if not x.is_cuda or self.fault:
            return self.function(x)
        if own := self._graphs.get(key := (x.shape, x.dtype)):
            own.given.copy_(x)
            own.graph.replay()
            return own.result.clone()
        self._calls[key] += 1
        expected = self.function(x)
        if self._calls[key] >= _CALLS and 0 < expected.norm() < torch.inf:
            del self._calls[key]
            try:
                with torch.cuda.device(x.device):
                    graphs = [*self._graphs.items(), (key, self._captured(x, expected))]
                self._graphs = dict(graphs[-_MOST_GRAPHS:])
            except RuntimeError as error:
                self.fault = first_line(error)[:120]
                log.info("the force can have no CUDA graph, and so is slower: %s", self.fault)
        return expected

    def _captured(self, x: Tensor, expected: Tensor) -> _Graph:
        """Capture the function at another point, and check the replay at x."""
        given, graph, stream = 0.99 * x, torch.cuda.CUDAGraph(), torch.cuda.Stream()
        mode = torch.cuda.get_sync_debug_mode()
        torch.cuda.synchronize()
        try:  # a trial shows a wait for the host more gently than a capture that fails
            torch.cuda.set_sync_debug_mode("error")
            with torch.cuda.stream(stream):
                self.function(given)
        finally:
            torch.cuda.set_sync_debug_mode(mode)
            torch.cuda.synchronize()
        with torch.cuda.graph(graph, stream=stream):
            result = self.function(given)
        given.copy_(x)
        graph.replay()
        if not (result - expected).norm() <= 1e-4 * expected.norm():
            raise RuntimeError("its replay gives another force")
        return _Graph(graph, given, result)
