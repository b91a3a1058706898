"""A guard against wrong determinants and inverses.

With MKL and more than one thread, torch factorises a batch of large matrices wrongly once
`torch.set_num_threads` has been called. It then hangs, raises, or returns other numbers.
"""

import contextlib
import logging
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchmmc.actions.base import Action
from torchmmc.machine import CPU
from torchmmc.targets import make_target
from torchmmc.threads import LARGEST_THREADED_LU, using_threads

log = logging.getLogger("torchmmc")

_BY_LU = ("linalg_lu", "_linalg_det", "_linalg_slogdet", "linalg_inv", "_linalg_solve")


class _LargestLu(TorchDispatchMode):
    size = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.overloadpacket.__name__.startswith(_BY_LU):
            self.size = max(self.size, args[0].shape[-1])
        return func(*args, **(kwargs or {}))


def safe_threads(
    wanted: int,
    action: Action,
    device: torch.device,
    observables: Iterable[Callable[[Tensor], Tensor]] = (),
) -> int:
    """As many as are wanted, or one if these functions factorise large matrices."""
    if wanted == 1 or device != CPU or not torch.backends.mkl.is_available():
        return wanted
    target, largest = make_target(action, device), _LargestLu()

    def formula(phi: Tensor) -> Tensor:
        function, argument = target.formula(phi)
        return function(argument)

    with using_threads(1):
        phi = target.probes()[:1]
        for call in (formula, target.action.observables, *observables):
            with contextlib.suppress(Exception), largest:  # the later checks have the messages
                call((phi if call is formula else target.shown(phi)).clone())
    if largest.size <= LARGEST_THREADED_LU:
        return wanted
    log.info("one thread only: with more, torch gets determinants of size %d wrong", largest.size)
    return 1


def safely_threaded(
    action: Action, device: torch.device
) -> contextlib.AbstractContextManager[None]:
    return using_threads(safe_threads(torch.get_num_threads(), action, device))
