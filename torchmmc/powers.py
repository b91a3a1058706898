"""Couplings that scale with N. Each is named by its key, as `c` or `coefficients.3`."""

from collections.abc import Mapping
from typing import Any

from torchmmc import checks
from torchmmc.errors import InputError


def flat_powers(powers: Any) -> dict[str, float]:
    """The powers by name, checked. Hydra nests those of a list's entries."""
    if not isinstance(powers, Mapping):
        raise InputError(f"powers must name its couplings, as in +powers.c=3, not {powers!r}")
    found: dict[str, float] = {}
    for key, power in powers.items():
        own = (
            {f"{key}.{k}": p for k, p in power.items()}
            if isinstance(power, Mapping)
            else {key: power}
        )
        found |= {str(k): checks.finite(f"powers.{k}", p) for k, p in own.items()}
    return found


def with_powers(model: Mapping[str, Any], powers: Any) -> dict[str, Any]:
    """A model's keys, with some of them multiplied by these powers of its N."""
    found = {key: list(value) if isinstance(value, list) else value for key, value in model.items()}
    for key, power in flat_powers(powers).items():
        name, _, index = key.partition(".")
        owner: Any = found
        place: Any = key
        if key not in found and isinstance(found.get(name), list) and index.isdigit():
            owner, place = found[name], int(index)
        if key == "N" or not (place in found if owner is found else place < len(owner)):
            known = [each for each in found if each not in ("N", "_target_")]
            raise InputError(f"powers.{key} names no coupling. {checks.suggestion(key, known)}")
        size = checks.whole("model.N", found.get("N"), 2)
        owner[place] = checks.finite(f"model.{key}", owner[place]) * float(size) ** power
    return found
