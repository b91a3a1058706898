"""An action as the moves see it: on a device, and with the shortcuts that its form allows."""

import torch

from torchmmc.actions.base import Action, EigenvalueAction, PackedAction, TraceAction
from torchmmc.actions.dirac import Dirac
from torchmmc.actions.mechanics import Mechanics, lattice_of
from torchmmc.actions.scalar_field import ScalarField
from torchmmc.errors import InputError
from torchmmc.targets.eigenvalues import EigenvalueTarget
from torchmmc.targets.mechanics import MechanicsTarget
from torchmmc.targets.packed import PackedTarget
from torchmmc.targets.scalar_field import ScalarFieldTarget
from torchmmc.targets.target import Target
from torchmmc.targets.traces import TraceTarget


def target_type(action: Action) -> type[Target]:
    """A subclass that overrides `forward` gets no shortcut, which would skip its formula."""
    if not isinstance(action, Action):
        raise InputError(f"the model must be an instance of torchmmc.Action, not {action!r}")
    if not hasattr(action, "traceless"):
        raise InputError(f"{type(action).__name__}.__init__ must call super().__init__(N)")
    action._follow_keys()
    forward = getattr(action.forward, "__func__", None)
    if isinstance(action, Mechanics):
        if forward is not Mechanics.forward:
            raise InputError(f"{type(action).__name__} must define potential, and not forward")
        lattice_of(action)  # its keys may have been changed
        return MechanicsTarget
    if forward is TraceAction.forward:
        return TraceTarget
    if forward is EigenvalueAction.forward:
        return EigenvalueTarget
    if forward is ScalarField.forward:
        return ScalarFieldTarget
    if forward is PackedAction.forward:
        one_matrix = (
            getattr(type(action), "of_packed", None) is Dirac.of_packed and action.matrices == 1
        )
        return TraceTarget if one_matrix else PackedTarget
    return Target


def make_target(action: Action, device: torch.device, single_force: bool = False) -> Target:
    return target_type(action)(action, device, single_force)
