"""`measure DIR +observables.NAME=my.function`, for one run or for all runs of a sweep."""

import logging

from torchmmc.analysis.tables import table, with_error
from torchmmc.checks import typed_path
from torchmmc.cli.build import observable
from torchmmc.cli.config import composed, plain, short_errors
from torchmmc.errors import InputError, StorageError
from torchmmc.progress import Stage
from torchmmc.runs.run import load
from torchmmc.storage.layout import run_folders

log = logging.getLogger("torchmmc")


def command(arguments: list[str]) -> None:
    overrides = ["+" + argument.lstrip("+") for argument in arguments[1:]]
    if not overrides or not all(each.startswith("+observables.") for each in overrides):
        raise InputError(
            "measure needs a folder and observables: measure DIR +observables.NAME=my.function"
        )
    with short_errors(overrides):
        nodes = plain(composed(overrides))["observables"]
    functions = {name: observable(name, node) for name, node in nodes.items()}
    root, rows, failures = typed_path(arguments[0]), [], []
    for folder in run_folders(root):
        try:
            with Stage(f"measuring {folder}"):
                (run := load(folder)).measure(**functions)
        except (InputError, StorageError) as error:
            failures.append(type(error)(f"{folder}: {error}"))
            continue
        for name in functions:
            found = run.summary["observables"].get(name)
            cells = with_error(found["mean"], found["error"]) if found else ("an array", "-")
            rows.append([str(folder), name, *cells])
    if rows:
        print(table(["run", "observable", "mean", "error"], rows))
    for failure in failures[1:]:
        log.error("%s", failure)
    if failures:
        raise failures[0]
