"""Where an audit works: on a target's coordinates, inside its well. And the ways down there."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmmc.hermitian import dot, per_chain
from torchmmc.spaces.well import Well
from torchmmc.targets.costs import Operations
from torchmmc.targets.target import Target
from torchmmc.vacua.sameness import no_barrier_between

# What torch takes on a CPU for an entry of a result, a multiplication in a product, and a call.
_PER_ENTRY, _PER_PRODUCT, _PER_CALL = 2e-9, 2e-10, 2e-6
_FACTORISING = 10  # products, for each N³
_GPU_GAIN = 30  # assumed, and not measured
_SINKING_STEPS = 60  # enough to near a bottom; scouts do the rest
_FIRST_STEP = 1e-2  # of a descent, as a share of the matrices' size
_LONGER, _SHORTER = 1.6, 0.4  # factors on a descent's step, after it has gained or lost
_FAR = 3.0  # times the squared size of the known vacua
_BATCH = 64  # particles, among which a call's own cost is shared


@dataclass(frozen=True)
class Ground:
    """A target as an audit sees it.

    The integral of exp(−energy) over the coordinates gives Z, up to the space's `log_volume`.
    """

    target: Target
    well: Well | None

    def inside(self, x: Tensor) -> Tensor:
        if not self.well:
            return x.new_ones(len(x), dtype=torch.bool)
        space = self.target.space
        return space.nearness(self.well, space.points_at(x)) < 1

    def energy(self, x: Tensor) -> Tensor:
        """The energy, which is +∞ where there is no weight."""
        energy = self.target.fast_energy(x)
        return energy.where(energy.isfinite() & self.inside(x), torch.inf)

    def gradient(self, x: Tensor) -> Tensor:
        return self.target.fast_gradient(x).double().contiguous()

    def seconds(self, batch: Tensor) -> float:
        """About what the force takes for each of these particles. It is counted, never timed."""
        if (seconds := self.target.compilation.backend.seconds(_BATCH)) is not None:
            return seconds / _BATCH
        with Operations() as counted:
            self.target.fast_gradient(batch)
        products = sum(count for count, _ in counted.products)
        products += _FACTORISING * sum(n**3 for _, n in counted.factorised)
        work = (_PER_ENTRY * counted.entries + _PER_PRODUCT * products) / (
            1 if batch.is_cpu else _GPU_GAIN
        )
        calls = counted.launches * _PER_CALL * (len(batch) > 1)  # many, if S raises at walls
        return float(work + calls) / len(batch)


def first_rates(x: Tensor, force: Tensor) -> Tensor:
    """The factors on the forces with which descents begin."""
    return _FIRST_STEP * (dot(x, x) / dot(force, force)).sqrt().nan_to_num(0, 0)


def sunk(ground: Ground, x: Tensor, least_fall: float = 1, steps: int = _SINKING_STEPS) -> Tensor:
    """The ends of steepest descents, which stop when a step gains little over a fluctuation."""
    energy, force = ground.energy(x), ground.gradient(x)
    rates = first_rates(x, force)
    for _ in range(steps):
        trial = x - per_chain(rates, x) * force
        fall = energy - (new := ground.energy(trial))
        taken = fall > least_fall
        x, energy = trial.where(per_chain(taken, x), x), new.where(taken, energy)
        force, rates = ground.gradient(x), rates * torch.where(fall > 0, _LONGER, _SHORTER)
    return x


def in_valleys(ground: Ground, x: Tensor, known: Tensor) -> Tensor:
    """Which points lie far beyond the `known`, and neither sink back nor face a barrier.

    Scouts would take each such place for a vacuum, since they only diffuse along a flat valley.
    """
    size = dot(known, known).max()
    found = dot(x, x) > _FAR * size
    if not found.any():
        return found
    cold = sunk(ground, x[found], 0, 2 * _SINKING_STEPS)
    shares, ceilings = (size / dot(cold, cold)).sqrt().tolist(), (ground.energy(cold) + 1).tolist()
    level = [
        share**2 * _FAR < 2 and no_barrier_between(ground.energy, point, share * point, ceiling)
        for point, share, ceiling in zip(cold, shares, ceilings, strict=True)
    ]
    found[found.clone()] = found.new_tensor(level)
    return found
