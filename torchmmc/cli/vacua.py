"""`vacua [model=NAME] [model.KEY=VALUE,...]`: the search without sampling."""

import itertools
import math
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from torchmmc.analysis.tables import SEARCH_LIMIT, vacua_table
from torchmmc.cli.build import build
from torchmmc.cli.config import composed, plain, scaled, short_errors
from torchmmc.errors import InputError
from torchmmc.vacua.api import find_vacua, locate
from torchmmc.vacua.standalone import SearchOptions


def command(arguments: list[str]) -> None:
    arguments = [argument for argument in arguments if argument not in ("-m", "--multirun")]
    with short_errors(arguments):
        axes = [
            [f"{o.get_key_element()}={value}" for value in o.sweep_string_iterator()]
            if o.is_sweep_override()
            else [str(o.input_line)]
            for o in OverridesParser.create().parse_overrides(arguments)
        ]
        configs = [scaled(plain(composed(point))) for point in itertools.product(*axes)]

    for config in configs:
        vacua = find_vacua(build("model", config["model"]), **_options(config))
        print(f"{_label(config['model'])}\n{vacua_table(vacua)}\n", flush=True)
    for config, following in itertools.pairwise(configs):
        before, after = config["model"], following["model"]
        changed = [key for key in before if before[key] != after.get(key)]
        if len(changed) == 1 and _is_coupling(before, changed[0], after.get(changed[0])):
            _print_transition(config, changed[0], after[changed[0]])
    print(SEARCH_LIMIT)


def _options(config: dict[str, Any]) -> dict[str, Any]:
    keys = {key: config["run"][key] for key in ("seed", "device", "progress")}
    return keys | {"search_steps": config["sampler"]["search_steps"]}


def _is_coupling(model: dict[str, Any], key: str, end: Any) -> bool:
    """Whether the model can be built between the two values, which it cannot for a size."""
    if key == "N" or not all(type(value) in (int, float) for value in (model[key], end)):
        return False
    try:
        build("model", model | {key: model[key] + (end - model[key]) / math.pi})
    except InputError:
        return False
    return True


def _print_transition(config: dict[str, Any], key: str, end: float) -> None:
    model, options = config["model"], SearchOptions.checked(**_options(config))
    found = locate(lambda x: build("model", model | {key: x}), model[key], end, options)
    place = "no first-order transition"
    if found:
        place = f"transition at {key} = {found[0]:.5g}" + (f" ± {found[1]:.2g}" if found[1] else "")
    print(f"{_label(model)} to {key}={end:.12g}: {place}", flush=True)


def _label(model: dict[str, Any]) -> str:
    keys = [
        f"{k}={v:.12g}" if isinstance(v, float) else f"{k}={v}"
        for k, v in model.items()
        if k[0] != "_"
    ]
    return " ".join([model["_target_"].rpartition(".")[2], *keys])
