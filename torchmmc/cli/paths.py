"""Paths on the command line, quoted for Hydra's grammar so that people need not do it."""

import os
import re

from hydra.core.override_parser.types import Quote, QuotedString

_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_HYDRAS_OWN = re.compile(r"""['"]|(choice|range|glob|sort|shuffle)\(""")
_OUTER_COMMA = re.compile(r",(?![^(\[{]*[)\]}])")


def with_paths_quoted(arguments: list[str], sweep: bool) -> list[str]:
    """The overrides with their paths quoted.

    In a sweep, `init.path` may list several, unless it names one file with a comma.
    """
    result = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key.lstrip("+") in (*_FOLDERS, "init.path") and value and not _HYDRAS_OWN.match(value):
            listed = sweep and key not in _FOLDERS and not os.path.exists(os.path.expanduser(value))
            paths = map(os.path.expanduser, _OUTER_COMMA.split(value) if listed else [value])
            argument = f"{key}=" + ",".join(
                QuotedString(p, Quote.single).with_quotes() for p in paths
            )
        result.append(argument)
    return result
