"""An action as the moves see it: a space with terms, on a device."""

from functools import partial
from typing import Any, cast

import torch

from torchmmc.actions.base import Action, EigenvalueAction, PackedAction, TraceAction
from torchmmc.actions.dirac import Dirac
from torchmmc.actions.mechanics import Mechanics
from torchmmc.actions.scalar_field import ScalarField
from torchmmc.actions.supersymmetric import Supersymmetric
from torchmmc.errors import InputError
from torchmmc.spaces.base import Space
from torchmmc.spaces.circle import Circle
from torchmmc.targets.copies import copied
from torchmmc.targets.fermions import BosonicFormula, Determinant
from torchmmc.targets.formula import Formula
from torchmmc.targets.mechanics import PotentialFormula, Static
from torchmmc.targets.shortcuts import (
    EigenvalueFormula,
    PackedFormula,
    ScalarFieldFormula,
    TraceFormula,
)
from torchmmc.targets.target import Target


def make_target(action: Action, device: torch.device) -> Target:
    """The target of an action on a device.

    It allocates nothing large, so that a job's need of memory can be checked on it first.
    """
    if not isinstance(action, Action):
        raise InputError(f"the model must be an instance of torchmmc.Action, not {action!r}")
    if not hasattr(action, "traceless"):
        raise InputError(f"{type(action).__name__}.__init__ must call super().__init__(N)")
    action._follow_keys()
    remake, own = partial(make_target, action), copied(action, device, torch.float64)
    space = own._make_space(device)
    if not isinstance(own, Mechanics):
        fermions = [Determinant(own, space)] if own._fermions else []
        terms = [_formula(own, space), *fermions, *own._make_terms(space), *space.own_terms()]
        return Target(own, space, terms, remake)
    if _forward(own) is not Mechanics.forward:
        raise InputError(f"{type(own).__name__} must define potential, and not forward")
    static, site = Static(own), cast(Circle, space).site
    terms = [PotentialFormula(static, site), *own._make_terms(site), *site.own_terms()]
    return Target(own, space, [], remake, Target(static, site, terms, lambda d: remake(d).site))


def _forward(action: Action) -> Any:
    return getattr(action.forward, "__func__", None)


def _formula(action: Action, space: Space) -> Formula:
    """The term of an action. One that is complex is sampled as matrices, whatever its form."""
    own = _kind(action)(action, space)
    return own if type(own) is Formula or not own.has_a_phase else Formula(action, space)


def _kind(action: Action) -> type[Formula]:
    """The kind of term that suits an action.

    A subclass that overrides `forward` gets no shortcut, which would skip its formula.
    """
    forward = _forward(action)
    if forward is PackedAction.forward:
        is_dirac = getattr(type(action), "of_packed", None) is Dirac.of_packed
        return TraceFormula if is_dirac and action.matrices == 1 else PackedFormula
    shortcuts = {
        TraceAction.forward: TraceFormula,
        EigenvalueAction.forward: EigenvalueFormula,
        ScalarField.forward: ScalarFieldFormula,
        Supersymmetric.forward: BosonicFormula,
    }
    return shortcuts.get(forward, Formula)
