"""How far an observable goes where no draw has been, found by maximising it numerically."""

import math

import torch
from torch import Tensor

from torchmmc.chains.chains import Chains
from torchmmc.chains.observables import observe
from torchmmc.hermitian import per_chain
from torchmmc.randomness import normal
from torchmmc.targets.observables import Observer

_CLIMBERS, _TRIES, _ROUNDS = 2, 24, 40
_ESCAPED = 100.0  # the growth of the matrices in the last half of the rounds
_LEAST_POWER = 0.05  # a slower growth is a logarithm's, and its last value stands for a bound
_SHORT = 0.1  # the share of the way to the farthest draw by which the maximum may fall short
_SCALES = 1 + torch.logspace(-3, 3, 40, dtype=torch.float64, device="cpu")


def reach(
    chains: Chains, observer: Observer, name: str, entry: tuple[int, ...], side: int, drawn: float
) -> float:
    """A value beyond the farthest one `drawn` on this `side`, ±1, that bounds what was missed.

    It is the maximum, if there is one. An observable that grows as a power of the matrices is
    held back by their weight. For any other, nothing is known and the result is infinite.
    """
    if name in ("action", "free_energy"):  # as logarithms of the weight, they have every moment
        return drawn
    if name.endswith("energy") and chains.target.time_fermions:
        return math.inf
    start = chains.points().double()
    generator = torch.Generator(start.device).manual_seed(0)

    def measured(x: Tensor) -> Tensor:
        own = Chains(chains.target, x)
        values = side * observe(own, observer, generator)[name].movedim(0, -1)[entry].double()
        inside = own.action().isfinite() & ~values.isnan()
        return values.where(inside, -math.inf)

    x = start[:_CLIMBERS]
    best, steps, path = measured(x), x.flatten(1).std(1), []
    usual, rows = float(best.min()), torch.arange(len(x), device=x.device)
    for _ in range(_ROUNDS):
        # The longest step comes first, so that it wins on a plateau.
        sizes = steps[:, None] * torch.logspace(0.5, -1.5, _TRIES, device=x.device).to(x)
        tried = x.repeat_interleave(_TRIES, 0)
        noise = normal(generator, tried.shape)
        # Noise alone would hardly ever shrink a large matrix.
        radial = tried / per_chain(tried.flatten(1).square().mean(1).sqrt() + 1e-300, tried)
        noise[1::4], noise[3::4] = radial[1::4], -radial[3::4]
        tried = tried + per_chain(sizes, noise) * noise
        value, pick = measured(tried).view_as(sizes).max(1)
        better = (value >= best) & (value > -math.inf)
        x = tried[rows * _TRIES + pick].where(per_chain(better, x), x)
        steps, best = (2 * sizes[rows, pick]).where(better, steps / 3), value.where(better, best)
        path.append((float(best.max()), float(x[best.argmax()].norm())))

    (halfway, size), (top, last_size) = path[_ROUNDS // 2], path[-1]
    if not side * drawn - _SHORT * abs(side * drawn - usual) <= top < math.inf:
        return side * math.inf
    if last_size > _ESCAPED * size > 0 and halfway > usual:
        power = math.log((top - usual) / (halfway - usual)) / math.log(last_size / size)
        if power > _LEAST_POWER:
            return drawn + side * abs(side * drawn - usual) * (_gain(chains, start, power) - 1)
    return side * max(top, side * drawn)


def _gain(chains: Chains, start: Tensor, power: float) -> float:
    """The most that λ^power times the weight of the matrices λX can be, for λ ≥ 1."""
    # The chain with the highest action is most like the draws that went far.
    scales, first = _SCALES.to(start.device), start[chains.action().argmax()]
    x = torch.cat([first[None], per_chain(scales, start) * first])
    actions = torch.cat([Chains(chains.target, own).action() for own in x.split(8)])
    logs = (power + math.prod(chains.space.shape)) * scales.log() - actions[1:] + actions[0]
    logs = logs.nan_to_num(-math.inf)
    return math.inf if logs[-1] > logs[-2] else float(logs.max().clamp(min=0).exp())
