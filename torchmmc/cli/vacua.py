"""`vacua [model=NAME] [model.KEY=VALUE,...]`: the search without sampling."""

import itertools
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from torchmmc.analysis.tables import vacua_table
from torchmmc.cli.build import build
from torchmmc.cli.config import composed, plain, short_errors
from torchmmc.vacua.api import find_transition, find_vacua


def command(arguments: list[str]) -> None:
    arguments = [argument for argument in arguments if argument not in ("-m", "--multirun")]
    with short_errors(arguments):
        axes = [
            [f"{o.get_key_element()}={value}" for value in o.sweep_string_iterator()]
            if o.is_sweep_override()
            else [str(o.input_line)]
            for o in OverridesParser.create().parse_overrides(arguments)
        ]
        models = [plain(composed(point))["model"] for point in itertools.product(*axes)]

    for model in models:
        print(f"{_label(model)}\n{vacua_table(find_vacua(build('model', model)))}\n", flush=True)
    for before, after in itertools.pairwise(models):
        changed = [key for key in before if before[key] != after.get(key)]
        if len(changed) == 1 and changed != ["N"] and isinstance(before[changed[0]], int | float):
            _print_transition(before, changed[0], after[changed[0]])


def _print_transition(model: dict[str, Any], key: str, end: float) -> None:
    value = find_transition(lambda x: build("model", model | {key: x}), model[key], end)
    place = "no first-order transition" if value is None else f"transition at {key} = {value:.5g}"
    print(f"{_label(model)} to {key}={end:.12g}: {place}", flush=True)


def _label(model: dict[str, Any]) -> str:
    keys = [
        f"{k}={v:.12g}" if isinstance(v, float) else f"{k}={v}"
        for k, v in model.items()
        if k[0] != "_"
    ]
    return " ".join([model["_target_"].rpartition(".")[2], *keys])
