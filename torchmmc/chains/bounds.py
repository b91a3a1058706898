"""Whether an observable is bounded, by climbing it as far as it goes."""

import torch
from torch import Tensor

from torchmmc.chains.base import Chains
from torchmmc.chains.eigenvalues import EigenvalueChains
from torchmmc.chains.kinds import chains_at
from torchmmc.chains.observables import observe
from torchmmc.hermitian import per_chain, unpack
from torchmmc.randomness import normal
from torchmmc.targets.observables import Observer

_CLIMBERS, _TRIES, _ROUNDS = 2, 24, 60
_LEVEL = 1e-2  # the share of the whole climb that its last third may gain


def is_bounded(chains: Chains, observer: Observer, name: str, drawn: tuple[float, float]) -> bool:
    """Both ways the climb must level off, and no sooner than at the least and largest `drawn`."""
    start = (chains.position() if chains.holds_matrices else chains.eigenvalues()[:, 0]).double()
    generator = torch.Generator(start.device).manual_seed(0)

    def measured(x: Tensor) -> Tensor:
        target = chains.target
        own = (
            chains_at(target, unpack(x))
            if x.ndim > 2
            else EigenvalueChains(target, x.sort(1).values)
        )
        values = observe(own, observer, generator)[name].double()
        return values.where(own.action_and_repulsion()[0].isfinite(), torch.nan)

    for sign, extreme in zip((-1, 1), drawn, strict=True):
        x = start[:_CLIMBERS]
        best, tops = sign * measured(x), []
        steps, rows = x.flatten(1).std(1), torch.arange(len(x), device=x.device)
        for _ in range(_ROUNDS):
            sizes = steps[:, None] * torch.logspace(-1.5, 0.5, _TRIES, device=x.device).to(x)
            noise = normal(generator, (sizes.numel(), *x.shape[1:]))
            tried = x.repeat_interleave(_TRIES, 0) + per_chain(sizes, noise) * noise
            values = (sign * measured(tried)).nan_to_num(-torch.inf, torch.inf, -torch.inf)
            value, pick = values.view_as(sizes).max(1)
            better = value > best
            x = tried[rows * _TRIES + pick].where(per_chain(better, x), x)
            steps, best = (
                (2 * sizes[rows, pick]).where(better, steps / 3),
                value.where(better, best),
            )
            tops.append(float(best.max()))
        allowed = _LEVEL * (max(tops[-1], sign * extreme) - min(sign * drawn[0], sign * drawn[1]))
        if (
            not tops[-1] - tops[-_ROUNDS // 3] <= allowed < torch.inf
            or tops[-1] < sign * extreme - allowed
        ):
            return False
    return True
