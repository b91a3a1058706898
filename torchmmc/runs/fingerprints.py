"""Numbers that change when something that decides a run's draws is edited.

They are values at fixed matrices, so a change of names or comments leaves them alone. A threshold
may fall between those matrices, so the decimal constants of a user's function count too.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import torch
from torch import Tensor

from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.errors import InputError
from torchmmc.hermitian import eigvalsh, pack, random_hermitian
from torchmmc.machine import CPU
from torchmmc.runs.job import Job
from torchmmc.runs.starts import as_path, is_named, make_start
from torchmmc.targets.general import Target
from torchmmc.targets.observables import Observer

Prints = dict[str, list[float | None]]

_SCALES = (0.03, 0.3, 1.0, 3.0, 30.0)


def fingerprints(job: Job, observer: Observer) -> Prints:
    """By the words that a refusal uses for each thing."""
    target, found = observer.target, dict[str, list[float]]()
    for phi in _probes(target):
        with contextlib.suppress(Exception):  # far from the start, a user's code may refuse
            found.setdefault("the action's formula", []).extend(target.energy(pack(phi)).tolist())
            for name, values in observer.repeatable(target.physical(phi)).items():
                found.setdefault(f"the observable {name}", []).append(_condensed(values))
    for number, move in enumerate(job.moves, start=1):
        with contextlib.suppress(Exception):
            found[f"a constant of move {number}"] = _constants(move.propose)
            # Each kind of device has other random numbers, and a run may move between them.
            found[f"move {number} on {target.device.type}"] = _proposals(
                move, target, getattr(torch, job.run.dtype)
            )
    for name, function in job.observables.items():
        found.setdefault(f"the observable {name}", []).extend(_constants(function))
    for name in ("forward", "from_traces", "from_eigenvalues", "observables", "starts"):
        found[f"a constant of the action's {name}"] = _constants(getattr(job.action, name, None))
    with contextlib.suppress(Exception):  # the search has the messages for a bad starts()
        starts = [torch.as_tensor(x, device=target.device) for x in target.action.starts().values()]
        found["the action's starts()"] = list(map(_condensed, starts))
    # A start that is gone, or a run that goes on, says nothing: the checkpoint has the real one.
    path = as_path(job.init)
    if not is_named(job.init) and not (isinstance(path, Path) and path.is_dir()):
        with contextlib.suppress(InputError):
            start = make_start(job.init, target, job.run.chains, torch.Generator(target.device))
            found["the start"] = [_condensed(start)]
    return {key: [x if math.isfinite(x) else None for x in xs] for key, xs in found.items()}


def differences(old: Prints, new: Prints, same_machine: bool) -> list[str]:
    """Only on the same machine does rounding repeat itself."""
    tolerances = {"rel_tol": 1e-9} if same_machine else {"rel_tol": 1e-4, "abs_tol": 1e-6}

    def same(a: float | None, b: float | None) -> bool:
        return a is b if a is None or b is None else math.isclose(a, b, **tolerances)

    return [
        f"{key} has changed"
        for key in old
        if key in new
        and not (len(old[key]) == len(new[key]) and all(map(same, old[key], new[key])))
    ]


def _probes(target: Target) -> Iterator[Tensor]:
    """Batches of three: around zero, positive, and negative."""
    generator = torch.Generator(CPU).manual_seed(2)
    shifts = target.identity.new_tensor([0, 1.5, -1.5]).view(3, *[1] * len(target.shape))
    for scale in _SCALES:
        noise = random_hermitian(generator, (3, *target.shape)).to(target.device)
        yield scale * (noise / 2 + shifts * target.identity)


def _condensed(values: Tensor) -> float:
    values = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    values = values.double().flatten().nan_to_num(0.123, 4.56, -7.89)
    return float(values @ (2 + torch.arange(len(values), device=values.device).double().sin()))


def _proposals(move: Move | EigenvalueMove, target: Target, dtype: torch.dtype) -> list[float]:
    """None if it keeps a state or draws on other random numbers, and so never repeats itself."""

    def once() -> list[float]:
        generator, results = torch.Generator(target.device).manual_seed(0), list[Tensor]()
        for phi in _probes(target):
            first = phi.view(3, -1, target.N, target.N)[:, 0]
            results += move.propose(
                phi.to(dtype) if isinstance(move, Move) else eigvalsh(first), generator
            )
        return list(map(_condensed, results))

    first = once()
    return first if first == once() else []


def _constants(function: Any, depth: int = 2) -> list[float]:
    """The floats in a user's code, and in the defaults, closures and globals that it names."""
    if isinstance(function, functools.partial):
        given = [*function.args, *function.keywords.values()]
        return sorted(_constants(function.func) + [x for x in given if isinstance(x, float)])
    if callable(function) and not hasattr(function, "__code__"):
        function = getattr(function, "forward", function.__call__)
    function = getattr(function, "__func__", function)
    if not isinstance(function, FunctionType) or _is_library(function):
        return []
    codes, named = [function.__code__], list(function.__defaults__ or ())
    for code in codes:
        codes += [c for c in code.co_consts if isinstance(c, CodeType)]
        named += [*code.co_consts, *map(function.__globals__.get, code.co_names)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            named.append(cell.cell_contents)
    helpers = [f for f in named if depth and isinstance(f, FunctionType)]
    inner = [x for helper in helpers for x in _constants(helper, depth - 1)]
    return sorted({x for x in named + inner if isinstance(x, float) and math.isfinite(x)})


def _is_library(function: FunctionType) -> bool:
    """Its constants change with its version, which is no change to the run."""
    installed = "site-packages" in function.__code__.co_filename
    return installed or str(function.__module__).startswith("torchmmc.")
