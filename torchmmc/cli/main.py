"""The entry point: pick the command, and turn expected errors into a line or two."""

import sys
from collections.abc import Sequence
from importlib import import_module

from torchmmc.cli.console import log_to_console
from torchmmc.errors import InputError, StorageError
from torchmmc.imports import without_collections
from torchmmc.version import __version__

COMMANDS = ("resume", "measure", "report", "export", "vacua", "diagram")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if {"-h", "--help"} & set(arguments) or arguments == ["help"]:
        print(import_module("torchmmc.cli.help").help_text())
        return 0
    if arguments == ["--version"]:
        print(f"torchmmc {__version__}")
        return 0
    name = arguments.pop(0) if arguments and arguments[0] in COMMANDS else "run"
    with log_to_console():
        try:
            with without_collections():  # each command imports only what it needs
                module = import_module(f"torchmmc.cli.{name}")
            module.command(arguments)
        except (InputError, StorageError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt:
            return 130
    return 0
