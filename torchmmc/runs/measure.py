"""What is recorded at a draw."""

import itertools
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.analysis.draws import STATS
from torchmmc.chains.base import Chains
from torchmmc.chains.observables import SCALARS, Observables, observe
from torchmmc.errors import InputError
from torchmmc.moves.transition import Step
from torchmmc.targets.general import Target
from torchmmc.targets.validation import real_result

_RESERVED = (*SCALARS, "eigenvalues", "chain", "draw")


def measure(
    chains: Chains, step: Step, observables: Observables, generator: torch.Generator
) -> dict[str, Tensor]:
    """One row of every series, with the chains along the first axis."""
    row = observe(chains, observables, generator)
    return row | {STATS + name: values for name, values in step.stats.items()}


def on_host(tensors: list[Tensor]) -> list[NDArray[Any]]:
    """Copies in NumPy, all by one transfer."""
    if not tensors:
        return []
    data = torch.cat([t if t.ndim == 1 else t.flatten() for t in tensors]).cpu().numpy()
    ends = itertools.pairwise(itertools.accumulate((t.numel() for t in tensors), initial=0))
    return [
        data[start:end].astype(str(t.dtype).removeprefix("torch.")).reshape(t.shape)
        for t, (start, end) in zip(tensors, ends, strict=True)
    ]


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
