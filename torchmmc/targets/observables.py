"""A user's observables, with the checks and the protection that an action gets."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchmmc.actions.base import Action, is_built_in
from torchmmc.data import COSINE, SINE
from torchmmc.errors import InputError
from torchmmc.spaces.base import SCALARS
from torchmmc.targets.copies import copied
from torchmmc.targets.domain import is_outside_domain, nan_where_undefined
from torchmmc.targets.target import Target
from torchmmc.targets.validation import agree, called, require_real

Observables = Mapping[str, Callable[..., Tensor]]

_RESERVED = (*SCALARS, "eigenvalues", "chain", "draw")


class Observer:
    """The action's own observables and the user's.

    Attributes:
        shapes: by name, that of one chain's value, as `check` found it.
    """

    def __init__(
        self,
        target: Target,
        observables: Observables | None = None,
        recorded: Collection[str] | None = None,
    ) -> None:
        """Collect the observables.

        A run that has `recorded` its observables gets no built-in ones that are newer.
        """
        self.target, self.shapes = target, dict[str, torch.Size]()
        self.own = (
            type(target.action).observables is not Action.observables
            and not target.space.measures_action
        )
        self.built_in = is_built_in(type(target.action).observables)
        self.recorded = None if recorded is None else set(recorded) - set(observables or ())
        self.functions = {
            name: copied(f, target.device, torch.float64) if isinstance(f, torch.nn.Module) else f
            for name, f in (observables or {}).items()
        }

    def __call__(self, phi: Tensor) -> dict[str, Tensor]:
        row = self.of_action(phi) | self.of_user(phi)
        for name, shape in self.shapes.items():
            if name not in row or row[name].shape[1:] != shape:
                raise InputError(f"the observable {name} must have the same shape at every draw")
        return row | self.of_phase(phi)

    def _is_recorded(self, name: str) -> bool:
        return self.recorded is None or name in self.recorded or not self.built_in

    @property
    def needs_matrices(self) -> bool:
        own = self.own and not (self.built_in and self.target.reduced)
        return own or bool(self.functions) or self.target.has_a_phase

    def of_eigenvalues(self, eigenvalues: Tensor) -> dict[str, Tensor]:
        """The observables from eigenvalues: all of them, unless it `needs_matrices`."""
        action: Any = self.target.action
        row = action._observables_of_eigenvalues(eigenvalues) if self.own else {}
        return {name: values for name, values in row.items() if self._is_recorded(name)}

    def of_phase(self, phi: Tensor) -> dict[str, Tensor]:
        if not self.target.has_a_phase:
            return {}
        angles = self.target.phase(phi)
        return {COSINE: angles.cos(), SINE: angles.sin()}

    def of_action(self, phi: Tensor) -> dict[str, Tensor]:
        if not self.own:
            return {}
        what, space = f"{type(self.target.action).__name__}.observables", self.target.space
        method = space.observed_by(self.target.action.observables)
        try:
            row = called(what, method, phi, space.shown(phi))
        except InputError as error:
            if not (self.shapes and is_outside_domain(error.__cause__)):
                raise
            own = {k: shape for k, shape in self.shapes.items() if k not in self.functions}
            row = {
                k: nan_where_undefined(lambda x, k=k: method(x)[k], phi, shape)  # type: ignore[misc]
                for k, shape in own.items()
            }
        if not isinstance(row, Mapping):
            raise InputError(f"{what} must return a dict of names and tensors")
        return {k: _checked(k, v, len(phi)) for k, v in row.items() if self._is_recorded(k)}

    def of_user(self, phi: Tensor) -> dict[str, Tensor]:
        """The values of the user's observables.

        Each gets a copy of `phi`, and is NaN for a chain at which torch.linalg raises.
        """
        row, space = {}, self.target.space
        for name, function in self.functions.items():
            own, shape = space.observed_by(function), self.shapes.get(name, ())
            guarded = partial(nan_where_undefined, own, shape=shape)
            values = called(f"the observable {name}", guarded, phi, space.shown(phi))
            row[name] = _checked(name, values, len(phi))
        return row

    def check(self, start: Tensor) -> list[str]:
        """Check the observables before the first step, and return their names."""
        target = self.target
        phi = target.space.physical(start.to(torch.complex128))
        own, names = self.of_action(phi), list[str]()
        for name in [*own, *self.functions]:
            taken = (*_RESERVED, *target.space.own_observables, *names)
            if not (isinstance(name, str) and name.isidentifier()) or name in taken:
                raise InputError(f"the observable {name!r} needs a name of its own, such as my_m6")
            names.append(name)
        nearby = target.space.physical(phi[0] + 0.01 * target.space.probes())
        self.shapes = {k: values.shape[1:] for k, values in (own | self.of_user(nearby)).items()}
        together, alone = self.repeatable(nearby), self.repeatable(nearby[1:])
        for name in together.keys() & alone.keys():
            if together[name].shape[1:] != alone[name].shape[1:] or not agree(
                together[name][1:], alone[name]
            ):
                raise InputError(
                    f"the observable {name} mixes the chains: its value for one depends on the "
                    "others; sum over the matrix axes only"
                )
        return names

    def repeatable(self, phi: Tensor) -> dict[str, Tensor]:
        """The observables that a user wrote and that draw no random numbers."""
        one, other = (
            ({} if self.built_in else self.of_action(phi)) | self.of_user(phi) for _ in range(2)
        )
        return {k: v for k, v in one.items() if v.shape == other[k].shape and agree(v, other[k], 0)}


def _checked(name: str, values: Any, chains: int) -> Tensor:
    values = require_real(f"the observable {name}", values)
    if values.shape[:1] != (chains,):
        raise InputError(
            f"the observable {name} has the wrong shape: it returns {tuple(values.shape)} "
            f"for {chains} chains, but its first axis must be the chains"
        )
    # A copy, since the function may write its next result into the same tensor.
    return values.detach().float() if values.dtype == torch.bfloat16 else values.detach().clone()
