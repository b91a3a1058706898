"""A guard against wrong determinants and inverses.

With MKL and more than one thread, torch factorises a batch of large matrices wrongly once
`torch.set_num_threads` has been called. It then hangs, raises, or returns other numbers.
"""

import contextlib
import logging
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.machine import CPU
from torchmmc.targets import make_target
from torchmmc.targets.costs import Operations
from torchmmc.threads import LARGEST_THREADED_LU, using_threads

log = logging.getLogger("torchmmc")

_BY_LU = ("linalg_lu", "_linalg_det", "_linalg_slogdet", "linalg_inv", "_linalg_solve")


def _safe_threads(
    wanted: int,
    action: Action,
    device: torch.device,
    observables: Iterable[Callable[[Tensor], Tensor]] = (),
) -> int:
    """As many threads as are wanted, or one if these functions factorise large matrices."""
    if wanted == 1 or device != CPU or not torch.backends.mkl.is_available():
        return wanted
    target, counted = make_target(action, device), Operations()
    space = target.space

    def formula(phi: Tensor) -> None:
        for function, argument in (each.written(space.one_site(phi)) for each in target.formulas):
            function(argument)

    with using_threads(1):
        phi = space.probes()[:1]
        for call in (formula, target.action.observables, *observables):
            with contextlib.suppress(Exception), counted:  # the later checks have the messages
                call((phi if call is formula else space.shown(phi)).clone())
    largest = max((n for name, n in counted.factorised if name.startswith(_BY_LU)), default=0)
    if largest <= LARGEST_THREADED_LU:
        return wanted
    log.info(
        "torch gets one thread only: with more, it gets determinants of size %d wrong", largest
    )
    return 1


def safely_threaded(
    action: Action,
    device: torch.device,
    observables: Iterable[Callable[[Tensor], Tensor]] = (),
    wanted: int = 0,
) -> contextlib.AbstractContextManager[None]:
    """Threads that torch must not have are left for `shared_out`."""
    wanted = wanted or torch.get_num_threads()
    safe = _safe_threads(wanted, action, device, observables)
    return using_threads(safe, shared=wanted // safe)
