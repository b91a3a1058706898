"""What a run says about its model before it begins."""

import contextlib
import inspect
import textwrap
from typing import Any

from torchmmc.actions.base import Action, is_built_in

_METHODS = ("potential", "from_traces", "from_eigenvalues", "forward")
_MOST_LINES, _LONGEST_VALUE = 12, 60


def introduction(action: Action, model: dict[str, Any]) -> str:
    """The model's name and couplings, as the record has them, and its formula."""
    keys = [
        f"{key}={textwrap.shorten(str(value), _LONGEST_VALUE, placeholder=' …')}"
        for key, value in model.items()
        if not key.startswith("_")
    ]
    lines = _formula(type(action)).splitlines()
    lines = lines[:_MOST_LINES] + ["…"] * (len(lines) > _MOST_LINES)
    lines.append(action._legend)
    if (own := action._fermions) and not is_built_in(type(action)):
        factor = f"{'Pf' if own.pfaffian else 'det'}(M)^{own.power:g}"
        lines.append(f"The fermions add −log {factor} to S, where M has {own.width} rows.")
    heading = f"model: {type(action).__name__}({', '.join(keys)}), with the weight exp(−S)"
    return "\n    ".join([heading, *filter(None, lines)])


def _formula(kind: type[Action]) -> str:
    """The docstring of a built-in model, or the code of a user's method."""
    for owner in kind.__mro__:
        if is_built_in(owner):
            return inspect.cleandoc(owner.__doc__ or "")
        for name in (name for name in _METHODS if name in vars(owner)):
            with contextlib.suppress(OSError, TypeError):  # as at an interactive prompt
                return textwrap.dedent(inspect.getsource(vars(owner)[name]))
            return f"as {owner.__name__}.{name} gives it"
    return ""
