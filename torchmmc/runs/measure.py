"""What is recorded at a draw."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.actions.base import Action
from torchmmc.analysis.draws import STATS
from torchmmc.chains.base import Chains
from torchmmc.errors import InputError
from torchmmc.kernels.traces import power_sums
from torchmmc.moves.transition import Step
from torchmmc.targets.general import Target
from torchmmc.targets.validation import real_result

Observables = Mapping[str, Callable[[Tensor], Tensor]]

_SCALARS = ("free_energy", "action", "m1", "m2", "m3", "m4", "abs_m1")
_RESERVED = (*_SCALARS, "eigenvalues", "chain", "draw")


def measure(
    chains: Chains, step: Step, observables: Observables, generator: torch.Generator
) -> dict[str, NDArray[Any]]:
    """One row of every series, with the chains along the first axis."""
    target, n = chains.target, chains.target.N
    eigenvalues = chains.eigenvalues()
    if target.traceless is not None:
        eigenvalues = eigenvalues - (eigenvalues.mean(2) * target.traceless).unsqueeze(2)
    moments = power_sums(eigenvalues, 4)[..., 1:] / n
    if target.traceless is not None:
        moments[..., 0] *= ~target.traceless  # exactly zero, not rounding noise
    action, repulsion = chains.action_and_repulsion()
    scalars = [(action - repulsion) / n**2, action / n**2, *moments.mean(1).unbind(1)]
    scalars.append(moments[..., 0].abs().mean(1))

    row = dict(zip(_SCALARS, scalars, strict=True))
    row["eigenvalues"] = eigenvalues.view(-1, *target.shape[:-1])
    if observables or type(target.action).observables is not Action.observables:
        phi = chains.matrices(generator)
        row |= target.action.observables(phi) | {k: f(phi) for k, f in observables.items()}
    row |= {STATS + name: values for name, values in step.stats.items()}
    return {name: values.cpu().numpy().copy() for name, values in row.items()}


def check_observables(target: Target, start: Tensor, observables: Observables) -> list[str]:
    """Check the user's observables, and return their names."""
    phi = target.physical(start.to(torch.complex128))
    own = target.action.observables(phi)
    functions = [(name, lambda _, name=name: own[name]) for name in own]
    names: list[str] = []
    for name, function in [*functions, *observables.items()]:
        if not (isinstance(name, str) and name.isidentifier()) or name in (*_RESERVED, *names):
            raise InputError(f"the observable {name!r} needs a name of its own, such as my_m6")
        values = real_result(f"the observable {name}", function, phi)
        if values.shape[:1] != phi.shape[:1]:
            raise InputError(
                f"the observable {name} has the wrong shape: it returns {tuple(values.shape)} "
                f"for {len(phi)} chains, but its first axis must be the chains"
            )
        names.append(name)
    return names
