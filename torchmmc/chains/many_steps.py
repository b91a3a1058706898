"""Many steps in one compiled call: what is asked for, and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmmc.backends.kernels.angles import Pairs
from torchmmc.backends.kernels.hmc import ACCEPTED, END, ERROR, KINETIC
from torchmmc.backends.system import Dynamics, diverged, overflowed
from torchmmc.data import Array

States = TypeVar("States")


@dataclass(frozen=True)
class AnglePlan:
    """For each chain, as in `moves/angles.py`."""

    free: Pairs
    widths: Array
    updates: NDArray[np.int64]
    sweeps: int
    tests: int


@dataclass(frozen=True)
class Plan:
    """One step for each of the trajectories' `lengths`, numbered from `first`.

    Attributes:
        key: with a step's number and a chain's, it fixes their random numbers.
        meanwhile: work for the calling thread, while others make the steps.
        images: the `elements` of a group of symmetries, and in every how many steps one is tried.
        jumps: the log chances of a `Jump` after each trajectory, between the frames of the mass.
        angles: how those of a holonomy move.
    """

    key: int
    first: int
    lengths: NDArray[np.int64]
    dynamics: Dynamics
    step_sizes: Array
    meanwhile: Callable[[], None] | None = None
    images: tuple[Tensor, int] | None = None
    jumps: Tensor | None = None
    angles: AnglePlan | None = None


def signed_numbers(elements: Tensor) -> NDArray[np.int64]:
    """A group as kernels take it: the signed number from 1 that each matrix becomes, and ±1."""
    numbers = elements.new_tensor([*range(1, elements.shape[1]), 1])
    return np.asarray((elements @ numbers).long().numpy())


@dataclass(frozen=True)
class ManySteps(Generic[States]):
    """
    Attributes:
        visited: the states after each step, as chains of their own, one chain after another.
        records: (chains, time, ·), with the columns of `backends/kernels/hmc.py`.
        others: by the name of each further move that is counted, (chains, time) accepted or not.
    """

    visited: States
    records: Array
    others: dict[str, NDArray[np.bool_]] = field(default_factory=dict)

    @property
    def accepted(self) -> NDArray[np.bool_]:
        return np.asarray(self.records[..., ACCEPTED] > 0)

    @property
    def moves(self) -> dict[str, NDArray[np.bool_]]:
        return {"hmc": self.accepted, **self.others}

    def stats(self, has_walls: bool) -> dict[str, NDArray[np.generic]]:
        """As `Hmc.apply` gives them."""
        end, error, kinetic = (
            torch.from_numpy(self.records[..., k]) for k in (END, ERROR, KINETIC)
        )
        wild = overflowed(kinetic) if has_walls else diverged(end, error, kinetic)
        return {"accepted": self.accepted, "diverging": wild.numpy(), "energy_error": error.numpy()}
