"""How the couplings of a diagram reach the function that builds its action."""

import contextlib
import inspect
import math
from collections.abc import Callable
from typing import Any

from torchmmc.actions.base import Action
from torchmmc.diagram.points import Couplings, Ranges, couplings_at
from torchmmc.errors import InputError

Builder = Callable[[int | None, Couplings], Action]

_PLACES = ((0.37, 0.61), (0.93, 0.11), (0.07, 0.83), (0.96, 0.91), (0.03, 0.09))


def builder(build: Callable[..., Action], ranges: Ranges, size: int | None) -> Builder:
    """By name. By position only if the action then keeps each value under the name it was given."""
    if not callable(build) or isinstance(build, Action):
        raise InputError("phase_diagram needs a function that builds the action from its couplings")
    signature = inspect.signature(build)
    trials = [_named(size, couplings_at(ranges, place[: len(ranges)])) for place in _PLACES]
    with contextlib.suppress(TypeError):
        signature.bind(**trials[0])
        return lambda size, couplings: build(**_named(size, couplings))
    for named in trials:
        with contextlib.suppress(Exception):  # it may refuse some couplings
            if _agree_by_position(build, named):
                return lambda size, couplings: build(*_named(size, couplings).values())
            break
    raise InputError(
        f"the diagram gives {', '.join(trials[0])}, but the function that builds the action takes "
        f"{', '.join(signature.parameters) or 'nothing'}; use the same names in both"
    )


def _named(size: int | None, couplings: Couplings) -> dict[str, Any]:
    return ({} if size is None else {"N": size}) | couplings


def _agree_by_position(build: Callable[..., Action], named: dict[str, Any]) -> bool:
    bound, action = inspect.signature(build).bind(*named.values()), build(*named.values())
    own = [name for name, value in bound.arguments.items() if not isinstance(value, tuple)]
    return all(
        key == name or math.isclose(float(getattr(action, key, math.nan)), named[key], rel_tol=1e-6)
        for key, name in zip(named, own, strict=False)
    )
