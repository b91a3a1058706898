"""Numbers that change when something that decides a run's draws is edited.

They are values at fixed matrices, so a change of names or comments leaves them alone. A wall or a
threshold may fall between those matrices, so the traced formula and its constants count too.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmmc.actions.base import is_built_in
from torchmmc.chains.chains import Chains
from torchmmc.chains.proposals import EigenvalueMove, Move
from torchmmc.data import OF_FERMIONS
from torchmmc.errors import InputError
from torchmmc.hermitian import eigvalsh
from torchmmc.machine import CPU
from torchmmc.randomness import normal
from torchmmc.runs.code_constants import constants_in
from torchmmc.runs.formula_trace import FormulaTrace
from torchmmc.runs.job import Job
from torchmmc.runs.starts import as_path, is_named, make_start
from torchmmc.storage.start_files import checkpoint_start
from torchmmc.targets.observables import Observer
from torchmmc.targets.operators import Trial
from torchmmc.targets.target import Target

Prints = dict[str, list[float | None]]

_SCALES = (0.03, 0.3, 1.0, 3.0, 30.0)
_METHODS = ("forward", "from_traces", "from_eigenvalues")
# Another machine may choose another basis for the first, and round the second otherwise.
_MATRIX, _COMPUTED = "a constant matrix", "a constant or a computed number"
_TORCH = ".".join(torch.__version__.split(".")[:2])
_MOST_NUMBERS = 200
_CHAINS = 16


def fingerprints(job: Job, observer: Observer) -> Prints:
    """The numbers of each part of a job, under the words that a refusal uses for it."""
    target, found = observer.target, dict[str, list[float]]()
    for phi in _probes(target):
        with contextlib.suppress(Exception):  # far from the start, a user's code may refuse
            found.setdefault("the action's formula", []).extend(
                target.energy(target.space.pack(phi)).tolist()
            )
            for name, values in observer.repeatable(target.space.physical(phi)).items():
                found.setdefault(f"the observable {name}", []).append(condensed(values))
    for number, move in enumerate(job.moves, start=1):
        with contextlib.suppress(Exception):
            found[f"a constant of move {number}"] = constants_in(move.propose)
            # Each kind of device has other random numbers, and a run may move between them.
            found[f"move {number} on {target.device.type}"] = _proposals(
                move, target, getattr(torch, job.run.dtype)
            )
    for name, function in job.observables.items():
        found.setdefault(f"the observable {name}", []).extend(constants_in(function))
    for name in (*_METHODS, "potential", "holonomy_term", "observables", "starts"):
        found[f"a constant of the action's {name}"] = constants_in(getattr(job.action, name, None))
    with contextlib.suppress(Exception):  # the search has the messages for a bad starts()
        starts = [torch.as_tensor(x, device=target.device) for x in target.action.starts().values()]
        found["the action's starts()"] = list(map(condensed, starts))
    # A start that is gone, or a run that goes on, says nothing: the checkpoint has the real one.
    path = as_path(job.init)
    if not is_named(job.init) and not (isinstance(path, Path) and path.is_dir()):
        with contextlib.suppress(InputError):
            start = make_start(job.init, target, job.chains, torch.Generator(target.device))
            found["the start"] = [condensed(start)]
    return _for_json(found | _traces(job, observer))


def observed_at_probes(observer: Observer) -> dict[str, float | None]:
    """The space's and a built-in model's observables at test matrices.

    One that differs between two runs contains a coupling in which they differ.
    """
    target = observer.target
    with contextlib.suppress(Exception):  # far from the start, a user's code may refuse
        chains = Chains(
            target, target.space.pack(target.space.probes_from(target.parent.finite_probes))
        )
        row = chains.observables()
        phi = target.space.physical(target.space.unpack(chains.points()))
        row |= observer.of_phase(phi) | (observer.of_action(phi) if observer.built_in else {})
        row |= {OF_FERMIONS: target.fermions.energy(chains.points())} if target.fermions else {}
        return {name: condensed(values) for name, values in row.items()}
    return {}


def on_chains(observer: Observer, state: dict[str, Any]) -> Prints:
    """The user's observables at the matrices of a checkpoint."""
    if not (observer.functions or (observer.own and not observer.built_in)):
        return {}
    some = {"chains": {key: values[:_CHAINS] for key, values in state["chains"].items()}}
    phi = torch.tensor(checkpoint_start(some), device=observer.target.device)
    # An observable may draw on torch's own generator, and checkpoints come at any time.
    with contextlib.suppress(Exception), torch.random.fork_rng([phi.device] * phi.is_cuda):
        row = observer.repeatable(observer.target.space.physical(phi.to(torch.complex128)))
        return _for_json({f"the observable {k}": list(map(condensed, v)) for k, v in row.items()})
    return {}


def action_has_changed(saved: Chains, placed: Chains) -> bool:
    """Whether S, as a checkpoint has it, differs from that of chains that were just placed there.

    What the last digits of the matrices can do is allowed for.
    """
    target, generator = saved.target, torch.Generator(saved.target.device).manual_seed(0)
    before, now = saved.action(), placed.action()
    differs = (now - before).abs() > 1e-5 * (before.abs() + 10)
    if not differs.any():
        return False
    x = placed.points()
    shaken = x.double() + torch.finfo(x.dtype).eps * x.abs().max() * normal(generator, x.shape)
    rounding = (Chains(target, shaken).action() - Chains(target, x.double()).action()).abs().max()
    return bool((now - before)[differs].abs().max() > 100 * rounding)


def _for_json(found: dict[str, list[float]]) -> Prints:
    return {key: [x if math.isfinite(x) else None for x in xs] for key, xs in found.items()}


def differences(old: Prints, new: Prints, same_machine: bool) -> list[str]:
    """The parts of a job whose fingerprints have changed.

    Only on the same machine does rounding repeat itself.
    """
    tolerances = {"rel_tol": 1e-9} if same_machine else {"rel_tol": 1e-4, "abs_tol": 1e-6}

    def same(a: float | None, b: float | None) -> bool:
        return a is b if a is None or b is None else math.isclose(a, b, **tolerances)

    return [
        f"{key} has changed"
        for key in old
        if key in new
        and (same_machine or not key.startswith((_MATRIX, _COMPUTED)))
        and not (len(old[key]) == len(new[key]) and all(map(same, old[key], new[key])))
    ]


def _traces(job: Job, observer: Observer) -> dict[str, list[float]]:
    target, found = observer.target, dict[str, list[float]]()

    def observed(function: Any) -> tuple[list[Any], Callable[[Tensor], Tensor]]:
        return [target.space.observed_by(function), function], target.space.physical

    if not is_built_in(type(job.action)):
        methods = [getattr(job.action, method, None) for method in _METHODS]
        formula = target.formula.written(target.space.one_site(target.space.probes()))[0]
        found |= _traced(
            "the action",
            [formula, *methods],
            lambda x: target.formula.written(target.space.one_site(x))[1],
            target,
        )
        if target.action._fermions and hasattr(target.action, "dirac"):
            trial = Trial(target.action, target.site.finite_probes)
            code = [lambda phi: trial.image(trial.one[: len(phi)], phi.clone()), trial.dirac]
            found |= _traced("the fermions", code, lambda _: trial.phi, target)
            found["the operator of the fermions"] = [condensed(trial.image(trial.one))]
            found["the kind of the fermions"] = [*astuple(target.action._fermions)[1:]]
        found |= _traced("the observables", *observed(target.action.observables), target)
        if own := getattr(target.space, "term", None):
            code = [own, own.mechanics.holonomy_term]
            found |= _traced("the holonomy term", code, lambda _: own.probes(target.device), target)
    for name, function in observer.functions.items():
        found |= _traced(f"the observable {name}", *observed(function), target)
    return found


def _traced(
    name: str, code: list[Any], given: Callable[[Tensor], Any], target: Target
) -> dict[str, list[float]]:
    """Those parts of the trace of a user's function that come out the same twice.

    The first of `code` is called, with `given(phi)`.
    """

    def summed_up(trace: FormulaTrace) -> dict[str, list[float]]:
        sizes = []
        for x in trace.tensors.values():
            with contextlib.suppress(RuntimeError):  # one from inside `vmap` has no values here
                sizes.append((x.ndim > 1, condensed(x.to_dense())))
        wholes = [x for function in code if trace.read for x in constants_in(function, int)]
        return {
            f"{_COMPUTED if trace.read else 'a constant'} of {name}": _few(trace.numbers),
            f"a number in the code of {name}": _few([*trace.beside, *wholes]),
            f"a constant vector of {name}": _few(x for matrix, x in sizes if not matrix),
            f"{_MATRIX} of {name}": _few(x for matrix, x in sizes if matrix),
            # Versions of torch have other names for the same step.
            f"the formula of {name}, as torch {_TORCH} traces it,": list(trace.digest()),
        }

    trace = FormulaTrace(code[0], arguments := [given(target.finite_probes)])
    if trace.read or trace.raised:  # it depends on the matrices, so they must be the fixed ones
        arguments = [given(one) for batch in _probes(target) for one in batch.split(1)]
        trace = FormulaTrace(code[0], arguments)
    first, second = summed_up(trace), summed_up(FormulaTrace(code[0], arguments))
    return {key: values for key, values in first.items() if values == second.get(key)}


def _few(numbers: Iterable[float]) -> list[float]:
    """At most a few numbers: these in order, added up in groups if there are many."""
    ranked = sorted({float(x) for x in numbers if not math.isnan(x)})
    if len(ranked) <= _MOST_NUMBERS:
        return ranked
    return [sum(map(math.asinh, ranked[k::_MOST_NUMBERS])) for k in range(_MOST_NUMBERS)]


def _probes(target: Target) -> Iterator[Tensor]:
    """Test matrices in batches of three: around zero, positive, and negative."""
    generator = torch.Generator(CPU).manual_seed(2)
    shifts = target.space.identity.new_tensor([0, 1.5, -1.5]).view(
        3, *[1] * len(target.space.shape)
    )
    for scale in _SCALES:
        noise = target.space.random(generator, 3).to(target.device)
        yield scale * (noise / 2 + shifts * target.space.identity)


def condensed(values: Tensor) -> float:
    values = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    values = values.double().flatten().nan_to_num(0.123, 4.56, -7.89)
    return float(values @ (2 + torch.arange(len(values), device=values.device).double().sin()))


def _proposals(move: Move | EigenvalueMove, target: Target, dtype: torch.dtype) -> list[float]:
    """A move's proposals at fixed matrices, or None if it never repeats them.

    It does not repeat them if it keeps a state, or draws on other random numbers.
    """

    def once() -> list[float]:
        generator, results = torch.Generator(target.device).manual_seed(0), list[Tensor]()
        for phi in _probes(target):
            first = phi.view(3, -1, target.N, target.N)[:, 0]
            results += move.propose(
                target.space.shown(phi).to(dtype) if isinstance(move, Move) else eigvalsh(first),
                generator,
            )
        return list(map(condensed, results))

    first = once()
    return first if first == once() else []
