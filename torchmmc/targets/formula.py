"""The user's formula as a term. This is the general one, of which only `forward` is known."""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from torchmmc.actions.base import Action, is_built_in
from torchmmc.backends.system import Function
from torchmmc.errors import InputError
from torchmmc.hermitian import dot, per_chain
from torchmmc.spaces.base import Space
from torchmmc.spaces.landscape import Landscape
from torchmmc.spaces.terms import Term
from torchmmc.targets.continuation import Continuation
from torchmmc.targets.copies import copied
from torchmmc.targets.domain import nan_where_undefined

_LARGEST_COMPILED = 256  # beyond this N, torch's matrix products are as fast
_FAR, _NEAR = (-1e3, 1e3), (-30, 30, 1, 0.03)  # the scales at which probes look for walls

Mode = Callable[[], AbstractContextManager[Any]]


class Formula(Term):
    """S, for the points of a space. Its subclasses take shortcuts that the action's form allows.

    Attributes:
        name: the model, as messages call it.
    """

    def __init__(self, action: Action, space: Space) -> None:
        self.action, self.space, self.name = action, space, type(action).__name__

    @property
    def full_name(self) -> str:
        """The model's name, with the keys that set the scale of its action."""
        return self.name

    @property
    def what(self) -> str:
        """The function that the user wrote, as messages call it."""
        return f"the action {self.name}"

    @cached_property
    def _single(self) -> Action:
        return copied(self.action, self.space.device, torch.float32)

    def _action_in(self, dtype: torch.dtype) -> Any:
        return self.action if dtype == torch.float64 else self._single

    def _own_copy(self, phi: Tensor) -> Tensor:
        """The model's matrices, for a function that may change its argument."""
        return phi.clone() if (physical := self.space.physical(phi)) is phi else physical

    def _screened(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Swap overflowed chains for the identity: one NaN makes torch.linalg raise for all."""
        sound = points.flatten(1).square().sum(-1).isfinite()
        return torch.where(per_chain(sound, points), points, self._one.to(points.dtype)), sound

    @cached_property
    def _one(self) -> Tensor:
        return self.space.pack(self.space.identity + 0j)

    def _of(self, action: Action, phi: Tensor) -> Tensor:
        """This part of S. It may be complex, and chains follow its real part."""
        return cast(Tensor, action(phi))

    def _value(self, action: Action, points: Tensor) -> Tensor:
        return self._of(action, self.space.physical(self.space.unpack(points))).real.double()

    def energy(self, points: Tensor) -> Tensor:
        points, sound = self._screened(points.double())
        values = nan_where_undefined(partial(self._value, self.action), points, ())
        return torch.where(sound, values, torch.nan)

    def gradient(self, points: Tensor, dtype: torch.dtype) -> Tensor:
        """The gradient by autograd. Where it is not defined it is zero, and a trajectory coasts."""
        return self._gradient(points.to(dtype), self._mode)

    @cached_property
    def _mode(self) -> Mode:
        """The force is continued beyond walls that hide it, if far out it still pushes back."""
        with suppress(Exception):  # far from where it is meant for, it may refuse
            probes = self.space.pack(self.space.probes())
            sized = [scale * probes for scale in (*_FAR, *_NEAR)]
            beyond = [x for x in sized if not self.energy(x).isfinite().all()]
            continued = partial(self._gradient, mode=Continuation)
            hidden = any(not continued(x).equal(self._gradient(x, nullcontext)) for x in beyond)
            if hidden and all((dot(x, continued(x)) >= 0).all() for x in sized[: len(_FAR)]):
                return Continuation
        return nullcontext

    def _gradient(self, points: Tensor, mode: Mode) -> Tensor:
        def slopes(x: Tensor) -> Tensor:
            phi = self.space.unpack(x).detach().requires_grad_()
            with torch.enable_grad(), mode():
                action = self._of(self._action_in(x.dtype), self._own_copy(phi)).real.sum()
            return self.space.pack_gradient(torch.autograd.grad(action, phi)[0].resolve_conj())

        points = self._screened(points)[0]
        return nan_where_undefined(slopes, points, points.shape[1:]).nan_to_num_(0)

    def to_trace(self) -> Function:
        """The energy of a copy of the action, so that a trace leaves no mark on this one."""
        action, mode = copied(self.action, self.space.device, torch.float64), self._mode

        def value(points: Tensor) -> Tensor:
            with mode():
                return self._value(action, points)

        return value

    def why_not_compiled(self) -> str:
        return "" if self._gains_by_compiling() else "torch is as fast at this size"

    def _gains_by_compiling(self) -> bool:
        return self.space.N <= _LARGEST_COMPILED

    def written(self, phi: Tensor) -> tuple[Function, Tensor]:
        """The function that the user wrote, and what it is given for one time's matrices."""
        return partial(self._of, self.action), self._own_copy(phi)

    @cached_property
    def has_a_phase(self) -> bool:
        """Whether the weight may be other than positive."""
        with suppress(Exception):  # the later checks have the messages
            return not is_built_in(type(self.action)) and self._some_values().is_complex()
        return False

    def _some_values(self) -> Tensor:
        """What the user's function gives at the first test matrices that it does not refuse."""
        for phi in itertools.chain([self.space.probes()], self.space.other_probes(self.energy)):
            with suppress(torch.linalg.LinAlgError, ValueError):
                function, argument = self.written(phi[:1])
                return function(argument)
        raise InputError(f"{self.what} refuses all test matrices")

    def phase(self, phi: Tensor) -> Tensor:
        """θ in the weight's factor exp(iθ)."""
        function, argument = self.written(phi)
        return -function(argument).imag.double()

    def of_eigenvalues(self, target: Any) -> Any:
        """The `SpectralTerm` with the same values, if S sees only the eigenvalues."""

    def landscape(self, vectors: Tensor) -> Landscape | None:
        """S against the eigenvalues at these eigenvectors, if there is a shortcut to it."""
        return None

    def check_form(self, target: Any) -> None:
        """Raise if the action is not of the form that its class promises."""

    def check_size(self, size: float) -> None:
        """Raise if matrices of this typical size are out of the model's range."""

    def described(self, target: Any) -> dict[str, Any]:
        """The formula's entries in a run's record."""
        return {}
