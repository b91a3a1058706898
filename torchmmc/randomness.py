"""Random numbers. Those of a step depend only on the seed, the stream and the step's number."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def step_seed(seed: int, stream: int, *step: int) -> tuple[int, float]:
    """The seed of one step's numbers, and a uniform number for the host.

    Hashing them all keeps runs apart although torch's CPU generator reads only 32 bits of a
    seed, and it leaves no generator state for a checkpoint to hold.
    """
    words = np.random.SeedSequence(seed, spawn_key=(stream, *step)).generate_state(2, np.uint64)
    return int(words[0]), (int(words[1]) >> 11) / 2**53


def reseed(generator: torch.Generator, seed: int, stream: int, *step: int) -> float:
    """Point the generator at one step's numbers, and return the host's."""
    own, chance = step_seed(seed, stream, *step)
    generator.manual_seed(own)
    return chance


def uniform(generator: torch.Generator, shape: Sequence[int]) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


def normal(generator: torch.Generator, shape: Sequence[int]) -> Tensor:
    # On a CPU the inverse distribution function takes half the time of `randn` in float64.
    centred = uniform(generator, shape).mul_(2).sub_(1 - 2**-53)
    return centred.erfinv_().mul_(math.sqrt(2))


def integers(generator: torch.Generator, below: int, shape: Sequence[int]) -> Tensor:
    return torch.randint(below, shape, generator=generator, device=generator.device)


def kernel_key(generator: torch.Generator) -> int:
    """A key for the kernels' own random numbers."""
    return int(integers(generator, 2**62, (1,)))


def categorical(generator: torch.Generator, log_weights: Tensor) -> Tensor:
    """One index along the last axis for each row, by the Gumbel trick. NaN raises no error."""
    return (log_weights - (-uniform(generator, log_weights.shape).log()).log()).argmax(-1)
