"""From the points of a sweep to its curves in one coupling."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from torchmmc.checks import choice
from torchmmc.errors import InputError
from torchmmc.runs.contents import Contents
from torchmmc.sweeps.curves import Curves
from torchmmc.sweeps.dependence import Dependence, NotRecorded, Recorded
from torchmmc.sweeps.ensembles import Ensembles
from torchmmc.sweeps.points import Point, couplings_that_vary, grouped, short, varied


def swept_couplings(points: list[Point]) -> list[str]:
    """The keys of the numbers that vary among runs of one size, the most finely swept first."""

    def values(key: str) -> int:
        return max(len(grouped(own, [key])) for own in grouped(points, ["model.N"]).values())

    keys = [k for k in couplings_that_vary(points) if any(is_number(p.keys.get(k)) for p in points)]
    return sorted((key for key in keys if values(key) > 1), key=values, reverse=True)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and np.isfinite(value)


def reweighted(
    points: list[Point], coupling: str, action: Callable[..., Any] | None = None
) -> Curves:
    """The curves of points that are fit `for_analysis`. A size that has none leaves a note."""
    if not (known := list(map(short, swept_couplings(points)))):
        raise InputError(
            "there is nothing to reweight in: no coupling varies among runs of one size"
        )
    key = f"model.{choice('coupling', short(str(coupling)), known)}"
    points = [point for point in points if is_number(point.keys.get(key))]
    others = [
        "model.N",
        *(k for k in varied(points) if k.startswith("model") and k not in (key, "model.N")),
    ]
    lines, notes = [], []
    for values, group in grouped(points, others).items():
        if len(grouped(group, [key])) > 1:
            try:
                keys = dict(zip(map(short, others), values, strict=True))
                lines.append(ensembles(group, short(key), keys, action))
            except InputError as error:
                notes.append(str(error))
    if not any(line.spans for line in lines):
        faults = [*notes, *(gap.message for line in lines for gap in line.gaps)]
        raise InputError(faults[0] if faults else f"no two runs differ in {short(key)} alone")
    return Curves(short(key), sorted(lines, key=lambda line: line.keys["N"]), notes)


def ensembles(
    points: list[Point],
    coupling: str,
    keys: dict[str, Any],
    action: Callable[..., Any] | None = None,
) -> Ensembles:
    points = sorted(points, key=lambda point: point.config["model"][coupling])
    runs = [cast(Contents, point.contents) for point in points]
    values = np.array([point.config["model"][coupling] for point in points], float)
    for run in (run for run in runs if run.vacua and run.vacua.well):
        raise InputError(
            f"{run.folder} is of a metastable model, whose walls move with {coupling}, so it "
            "cannot be reweighted"
        )
    unit = float(runs[0].N ** points[0].powers.get(coupling, 0))
    return Ensembles(points, _dependence(runs, coupling, values, action), unit, keys)


def _dependence(runs: list[Contents], coupling: str, values: Any, action: Any) -> Dependence:
    """What the runs have recorded, unless a user gives the action. A built-in one is known."""
    refusal = None
    if action is None:
        try:
            return Recorded(runs, coupling, values)
        except NotRecorded as error:
            refusal = error
    from torchmmc.sweeps.evaluation import Evaluated, built_in_class  # it imports torch

    if refusal and not (action := built_in_class(runs[0].record["config"]["model"])):
        raise refusal
    return Evaluated(runs, coupling, values, action)
