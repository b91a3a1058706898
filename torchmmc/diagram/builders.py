"""How the couplings of a diagram reach the function that builds its action."""

import inspect
from collections.abc import Callable
from typing import Any

from torchmmc.actions.base import Action
from torchmmc.diagram.points import Couplings, Ranges
from torchmmc.errors import InputError

Builder = Callable[[int | None, Couplings], Action]


def builder(build: Callable[..., Action], ranges: Ranges, size: int | None) -> Builder:
    """A function of N and the couplings that calls `build` with them, by name."""
    if not callable(build) or isinstance(build, Action):
        raise InputError("phase_diagram needs a function that builds the action from its couplings")
    signature, given = inspect.signature(build), _named(size, dict.fromkeys(ranges, 0.0))
    try:
        signature.bind(**given)
    except TypeError:
        raise InputError(
            f"the diagram gives {', '.join(given)}, but the function that builds the action takes "
            f"{', '.join(signature.parameters) or 'nothing'}; use the same names in both"
        ) from None
    return lambda size, couplings: build(**_named(size, couplings))


def _named(size: int | None, couplings: Couplings) -> dict[str, Any]:
    return ({} if size is None else {"N": size}) | couplings
