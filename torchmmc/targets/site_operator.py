"""The part Y of a fermions' operator that acts at one time, with its adjoint and its force.

All three come from the user's `dirac`: the last two are gradients of Re χ†Yψ. They are compiled if
the potential is, and checked against torch.
"""

import logging
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.actions.fermions import Fermions
from torchmmc.backends.compiled import Compiled, Runner
from torchmmc.backends.cuda.nvrtc import CardError
from torchmmc.backends.kernels.dirac import Dirac
from torchmmc.backends.machines import Machines
from torchmmc.backends.withdrawal import EVERY, withdraw
from torchmmc.compiler.rows import NotCompiled
from torchmmc.errors import InputError
from torchmmc.hermitian import trace
from torchmmc.machine import CPU
from torchmmc.randomness import normal
from torchmmc.spaces.base import Space
from torchmmc.targets.copies import copied

log = logging.getLogger("torchmmc")

IMAGE, ADJOINT, SLOPE = range(3)
_BATCH_ENTRIES = 2**15  # of the vectors that torch takes at once: a formula may need much memory
_TOLERANCES = {True: 1e-4, False: 1e-9}  # in single and in double precision


class SiteOperator:
    """It works on rows of real numbers: a site's packed matrices, and then one or two vectors.

    `IMAGE` gives Yψ from (x, ψ), `ADJOINT` gives Y†χ from (x, χ), and `SLOPE` gives the gradient of
    Re χ†Yψ by x from (x, χ, ψ).

    Attributes:
        reason: why it is not compiled, once that has been tried.
        rooms: the memories of the solver's kernel. New ones would cost page faults.
    """

    def __init__(
        self, action: Action, space: Space, backend: Callable[[], Compiled | None]
    ) -> None:
        self.action, self.space, self._backend = action, space, backend
        self.fermions, self.reason = cast(Fermions, action._fermions), ""
        self.rooms: dict[Hashable, Dirac] = {}
        self._sizes = int(np.prod(space.shape)), 2 * int(np.prod(self.fermions.shape))

    def _without_traces(self, psi: Tensor) -> Tensor:
        if not self.fermions.traceless:
            return psi.clone()
        return psi - trace(psi)[..., None, None] * (self.space.identity / self.space.N)

    def _image(self, action: Any, rows: Tensor) -> Tensor:
        x, psi = rows.split(self._sizes, 1)
        phi = self.space.physical(self.space.unpack(x.reshape(-1, *self.space.shape)))
        psi = torch.complex(psi[:, ::2], psi[:, 1::2]).view(-1, *self.fermions.shape)
        image = self._without_traces(action._dirac(phi, self._without_traces(psi)).to(psi.dtype))
        return torch.stack([image.real, image.imag], -1).flatten(1)

    def _form(self, action: Any, rows: Tensor) -> Tensor:
        x, chi, psi = rows.split([*self._sizes, self._sizes[1]], 1)
        return (chi * self._image(action, torch.cat([x, psi], 1))).sum(1)

    def _by_torch(self, kind: int, rows: Tensor) -> Tensor:
        if kind == IMAGE:
            return self._image(self.action, rows)
        entries, width = self._sizes
        rows = torch.cat([rows, *[rows[:, -width:]] * (kind == ADJOINT)], 1).requires_grad_()
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(self._form(self.action, rows).sum(), rows)
        return gradient[:, -width:] if kind == ADJOINT else gradient[:, :entries]

    @cached_property
    def _runners(self) -> dict[tuple[int, bool], Runner]:
        """By kind, and by whether they are in single precision."""
        if not (backend := self._backend()):
            return {}
        action, x = copied(self.action, self.space.device, torch.float64), self._test_rows()
        (entries, width), given = self._sizes, sum(self._sizes)
        try:
            image = backend.runner_of(partial(self._image, action), x[:1, :given]).program
            parts = slice(given, given + width), slice(entries)
            adjoint, slope = backend.gradients_of(partial(self._form, action), x[:1], parts)
            found = {
                (kind, single): backend.load(
                    own._replace(weights=own.weights.astype(np.float32)) if single else own
                )
                for kind, own in enumerate([image, adjoint._replace(inputs=given), slope])
                for single in (False, True)
            }
            if self._agree(found, x):
                return found
            self.reason = "the compiled operator of its fermions differs from torch's"
        except (NotCompiled, CardError) as refusal:
            self.reason = f"in the operator of its fermions, {refusal}"
        log.info("the action is not all compiled, and so is slower: %s", self.reason)
        return {}

    @property
    def is_compiled(self) -> bool:
        return bool(self._runners)

    def _test_rows(self, x: Tensor | None = None) -> Tensor:
        x = self.space.pack(self.space.probes()) if x is None else x
        vectors = normal(torch.Generator(CPU).manual_seed(0), (len(x), 2 * self._sizes[1]))
        return torch.cat([x.flatten(1), vectors.to(x.device)], 1)

    def _agree(self, runners: dict[tuple[int, bool], Runner], rows: Tensor) -> bool:
        for (kind, single), runner in runners.items():
            own = rows[:, : runner.program.inputs]
            expected = self._by_torch(kind, own)
            misfit = (runner(own, expected.shape[1]) - expected).norm()
            if not misfit <= _TOLERANCES[single] * expected.norm():
                return False
        return True

    def require_differentiable(self) -> None:
        """Refuse an operator that changes with the matrices where autograd does not see that."""
        rows, given = self._test_rows(), sum(self._sizes)
        moved = torch.cat([2 * rows[:, : self._sizes[0]], rows[:, self._sizes[0] : given]], 1)
        constant = self._by_torch(IMAGE, moved).equal(self._by_torch(IMAGE, rows[:, :given]))
        if not (constant or self._by_torch(SLOPE, rows).any()):
            raise InputError(
                f"{type(self.action).__name__}.dirac gives the matrices no force; compute it from "
                "them with torch operations, without .item(), .detach() or NumPy"
            )

    def confirm(self, x: Tensor, single: bool = True) -> None:
        """Compare with torch at these matrices, and raise `Withdrawn` where the two differ.

        Programs in `single` precision may be left out where they only steer.
        """
        runners = {key: runner for key, runner in self._runners.items() if single or not key[1]}
        if not self._agree(runners, self._test_rows(x)):
            withdraw(EVERY, "the compiled operator of its fermions differs from torch's")

    def machines(self, single: bool) -> list[Machines]:
        """Those of all three kinds, if they are compiled for a CPU."""
        found = (self._runners.get((kind, single)) for kind in (IMAGE, ADJOINT, SLOPE))
        return [each for each in found if isinstance(each, Machines)]

    def matrix(self, x: Tensor) -> Tensor:
        """What `Fermions.matrix` gives at these packed matrices."""

        def image(copies: Tensor, psi: Tensor) -> Tensor:
            rows = self(IMAGE, False, copies.real, torch.view_as_real(psi).flatten(1))
            return torch.view_as_complex(rows.reshape(*psi.shape, 2))

        return self.fermions.matrix(image, x.flatten(1) + 0j)

    def __call__(self, kind: int, single: bool, *parts: Tensor) -> Tensor:
        rows = torch.cat(parts, 1)
        if runner := self._runners.get((kind, single)):
            return runner(rows, self._sizes[kind != SLOPE])
        batches = rows.split(_BATCH_ENTRIES // self._sizes[1] + 1)
        return torch.cat([self._by_torch(kind, batch) for batch in batches])
